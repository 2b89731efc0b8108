"""Compare combiners of regressors on shared predictions: the tables in docs/regression.md."""

import argparse
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import regression_data
from accuracy_tables import show
from joblib import Parallel, delayed
from regression_data import TABLES, Rows
from scipy.optimize import nnls
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import RidgeCV

from shm_torch import SHMStackingRegressor

OURS, STACKING, DOUBTS = "SHM", "`StackingRegressor`", "doubts"
TOTAL = "SHM's total"
SEEDS = {"all": 3, "100 rows": 3, "shifted": 2}
NETWORK_SEEDS = 2
ABLATIONS = {
    "No gate": {"gate_strength": 0},
    "Weights, linear gate": {"gate": "linear"},
    "Weights, RBF gate": {"gate": "rbf"},
    "Offset": {"gate": "offset"},
}


class Trial(NamedTuple):
    pool: str
    condition: str
    table: str
    seed: int

    def rows(self) -> tuple[Rows, Rows]:
        if self.pool == "networks":
            return regression_data.networks(self.table, self.seed)
        train, test = regression_data.split(self.table, self.condition, self.seed)
        return train.of_pool(self.pool), test.of_pool(self.pool)


def trials() -> Iterator[Trial]:
    for (condition, seeds), pool, table in product(SEEDS.items(), regression_data.POOLS, TABLES):
        yield from (Trial(pool, condition, table, seed) for seed in range(seeds))
    for table, seed in product(TABLES, range(NETWORK_SEEDS)):
        yield Trial("networks", "all", table, seed)


class Stored(RegressorMixin, BaseEstimator):
    """Serves one model's shared predictions, by the frame's index."""

    def __init__(self, predictions: pd.Series) -> None:
        self.predictions = predictions

    def fit(self, X: pd.DataFrame, y: np.ndarray) -> "Stored":
        self.fitted_ = True
        return self

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return self.predictions[X.index].to_numpy()


def ours(train: Rows, test: Rows, **options: Any) -> np.ndarray:
    stored = pd.concat([rows.predictions.set_axis(rows.x.index) for rows in (train, test)])
    models = [(name, Stored(stored[name]).fit(train.x, train.targets)) for name in stored]
    stacker = SHMStackingRegressor(models, "prefit", **options)
    return stacker.fit(train.x, train.targets).predict(test.x)


def best_model(seen: np.ndarray, targets: np.ndarray, new: np.ndarray) -> np.ndarray:
    return new[:, np.square(seen - targets[:, None]).mean(0).argmin()]


def greedy(seen: np.ndarray, targets: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Caruana's ensemble selection with replacement, in 50 rounds."""
    errors, counts = seen - targets[:, None], np.zeros(seen.shape[1])
    for _ in range(50):
        counts[np.square((errors @ counts)[:, None] + errors).mean(0).argmin()] += 1
    return new @ counts / counts.sum()


PEERS: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]] = {
    "Mean": lambda seen, targets, new: new.mean(1),
    "Best model": best_model,
    STACKING: lambda seen, targets, new: RidgeCV().fit(seen, targets).predict(new),
    "Non-negative least squares": lambda seen, targets, new: new @ nnls(seen, targets)[0],
    "Greedy selection": greedy,
}


def run(trial: Trial, ablate: bool) -> dict[str, Any]:
    """Each combiner's RMSE over `StackingRegressor`'s, our total over its, and our warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train, test = trial.rows()
        arrays = train.predictions.to_numpy(), train.targets, test.predictions.to_numpy()
        found = {OURS: ours(train, test)} | {name: peer(*arrays) for name, peer in PEERS.items()}
        doubts = [
            str(each.message)
            for each in caught
            if re.search("Base model|absurd", str(each.message))
        ]
        if ablate and trial.condition == "all":
            found |= {name: ours(train, test, **options) for name, options in ABLATIONS.items()}
    # Totals near 0 have no ratio, so a difference counts against the predictions' sizes.
    total = 1 + (found[OURS] - found[STACKING]).sum() / np.abs(found[STACKING]).sum()
    rmse = pd.Series({name: np.square(p - test.targets).mean() ** 0.5 for name, p in found.items()})
    return trial._asdict() | dict(rmse / rmse[STACKING]) | {DOUBTS: doubts, TOTAL: total}


def show_ratios(title: str, table: pd.DataFrame) -> None:
    def name(key: Any) -> str:
        return key if isinstance(key, str) else ", ".join(key)

    rows = ([name(key), *(f"{ratio:.3f}" for ratio in row)] for key, row in table.iterrows())
    show([title, *map(name, table.columns)], rows)


def report(results: pd.DataFrame) -> None:
    settings = ["pool", "condition"]
    by_table = (
        results.drop(columns=["seed", DOUBTS]).groupby([*settings, "table"], sort=False).mean()
    )
    by_setting = by_table.groupby(settings, sort=False)
    means = by_setting.mean()
    compared = means[[*PEERS, OURS]].drop(columns=STACKING)
    compared["SHM's worst table"] = by_setting[OURS].max()
    compared["Lowest total"], compared["Highest total"] = (
        by_setting[TOTAL].min(),
        by_setting[TOTAL].max(),
    )
    show_ratios("Pool, rows", compared)

    tables = by_table[OURS].xs("all", level="condition").unstack("pool").loc[list(TABLES)]
    show_ratios("SHM", tables[[*regression_data.POOLS, "networks"]])
    show_ratios(TOTAL, by_table[TOTAL].xs("all", level="condition").unstack("pool"))
    if set(ABLATIONS) <= set(means):
        show_ratios("Pool", means.xs("all", level="condition")[[*ABLATIONS, OURS]])

    doubted = results[results[DOUBTS].map(bool)]
    print(f"Fits that warned: {len(doubted)} of {len(results)}.")
    for row in doubted.itertuples():
        print(row.pool, row.condition, row.table, row.seed, *row.doubts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-ablation", action="store_true")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    work = (delayed(run)(trial, not args.no_ablation) for trial in trials())
    report(pd.DataFrame(Parallel(args.jobs)(work)))


if __name__ == "__main__":
    main()
