"""What stacking regressors costs, beside StackingRegressor and as the job grows."""

import argparse
import subprocess
import sys
import warnings
from collections.abc import Iterator
from functools import partial

import regression_data
import torch
from accuracy_tables import show
from sklearn.datasets import make_friedman1
from sklearn.ensemble import StackingRegressor
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeRegressor
from timing import peak_growth, race

from shm_torch import SHMRegressionHead, SHMStackingRegressor

QUICK_MODELS = [("ridge", Ridge()), ("tree", DecisionTreeRegressor(max_depth=6, random_state=0))]
USUAL = {"rows": 5000, "models": 4, "targets": 2}


def stackers(seconds: float) -> Iterator[list[str]]:
    """The quicker the base models, the more the head's own time shows."""
    jobs = {"Ridge and a tree, 10,000 rows": (QUICK_MODELS, *make_friedman1(10_000, 20, noise=1))}
    models, table = regression_data.make_models(0), "Ecdat/Computers"
    for pool, names in regression_data.POOLS.items():
        chosen = [(name, models[name]) for name in names]
        jobs[f"The {pool} pool on `{table}`"] = (chosen, *regression_data.load(table))
    for title, (chosen, X, y) in jobs.items():
        both = SHMStackingRegressor(chosen), StackingRegressor(chosen)
        fits = race(*(partial(model.fit, X, y) for model in both), seconds=seconds)
        calls = race(*(partial(model.predict, X[:1]) for model in both), seconds=seconds / 4)
        yield [title, *(f"{a * 1e3:,.4g} ms, {a / b:.2f}x" for a, b, *_ in (fits, calls))]


def job(grown: str) -> partial:
    """A fit of the head, with ten times the usual number of what is `grown`."""
    rows, models, targets = (10 * n if name == grown else n for name, n in USUAL.items())
    torch.manual_seed(0)
    x = torch.randn(rows, 20)
    values = (x @ torch.randn(20, targets) / 4).sin()
    predictions = torch.randn(rows, models, targets).div_(3).add_(values[:, None])
    return partial(SHMRegressionHead().fit, x, predictions, values + torch.randn_like(values) / 4)


def peak_memory(grown: str) -> None:
    """Print the GB by which a fit raises a fresh process's peak, once its libraries are loaded."""
    fit = job(grown)
    SHMRegressionHead().fit(*(each[:300] for each in fit.args))
    print(peak_growth(fit))


def growth(seconds: float) -> Iterator[list[str]]:
    def memory(grown: str) -> float:
        code = f"import regression_cost; regression_cost.peak_memory({grown!r})"
        return float(subprocess.check_output([sys.executable, "-c", code], cwd=sys.path[0]))

    usual_memory = memory("nothing")
    for grown, count in USUAL.items():
        (time, usual_time, *_), peak = race(job(grown), job("nothing"), seconds), memory(grown)
        yield [
            f"{10 * count:,} {grown} against {count:,}",
            f"{time:.2f} s, {time / usual_time:.1f}x",
            f"{peak * 1e3:.0f} MB, {peak / usual_memory:.1f}x",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=6, help="of each race")
    seconds = parser.parse_args().seconds
    warnings.simplefilter("ignore")
    show(["Over `StackingRegressor`", "Fit", "`predict` on one row"], stackers(seconds))
    show(["`SHMRegressionHead.fit`", "Time", "Peak memory"], growth(seconds))


if __name__ == "__main__":
    main()
