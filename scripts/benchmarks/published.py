"""Stack predictions that other people published, beside the usual ways to combine them.

The first run clones their repositories. The arrays and the peers' results are cached in .cache/.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import datasets
import numpy as np
import pandas as pd
import published_data as data
import published_peers as peers
import published_streams as streams
import regression_data
import torch
from accuracy_tables import show
from published_data import LEVELS, MARKETS, VARIANTS, Rows
from published_library import LIBRARIES, MODELS, library
from published_splits import CLASS_TABLES, FLU, QUESTIONS, SCHEDULES, source, split
from published_streams import Schedule

from shm_torch import SHMHead, SHMRegressionHead

OURS, COVERAGE, KEPT = "SHM", 0.9, 5
Result = dict[str, float]


def has_classes(rows: Rows) -> bool:
    return rows.target.dtype.kind == "i"


def loss(predictions: np.ndarray, rows: Rows) -> float:
    return (peers.log_loss if has_classes(rows) else peers.absolute_loss)(predictions, rows)


def over(reference: str, losses: Result) -> Result:
    return {name: value / losses[reference] for name, value in losses.items() if name != reference}


# Our heads.


class Stack:
    """A head with its defaults, told what the rows have: gaps, weights, groups, times."""

    def __init__(self, rows: Rows, *, gaps: bool = False, **options: Any) -> None:
        if gaps or any(np.isnan(part).any() for part in (rows.scores, rows.x) if part is not None):
            options["allow_missing"] = True
        if has_classes(rows):
            self.head = SHMHead(**options)
        else:
            default = {} if "quantiles" in options else {"loss": "absolute"}
            self.head = SHMRegressionHead(**default | options)
        # In a stream of points a group comes back, so it is a task. Elsewhere new rows have others.
        self.by_task = rows.time is not None and "quantiles" not in options
        apart = {"groups": tensor(rows.group)} if rows.time is None else {}
        start = time.perf_counter()
        self.held_out = self._learn(self.head.fit_held_out, rows, **apart).numpy()
        self.seconds, self.update_seconds = time.perf_counter() - start, []

    def update(self, rows: Rows) -> None:
        start = time.perf_counter()
        self._learn(self.head.update, rows)
        self.update_seconds.append(time.perf_counter() - start)

    def predict(self, rows: Rows) -> np.ndarray:
        if not has_classes(rows):
            return self.ask(self.head, rows).numpy()
        proba = self.ask(self.head.predict_proba, rows).numpy()
        return proba if proba.ndim == 2 else np.column_stack([1 - proba, proba])

    def interval(self, rows: Rows) -> np.ndarray:
        return np.stack(self.ask(self.head.predict_interval, rows, coverage=COVERAGE), 1)

    @torch.no_grad()
    def ask(self, method: Callable[..., Any], rows: Rows, **options: Any) -> Any:
        return method(tensor(rows.x), tensor(rows.scores), **self._tasks(rows), **options)

    def timings(self) -> Result:
        found = {"Fit, s": self.seconds}
        if self.update_seconds:
            found["Update over fit"] = np.mean(self.update_seconds) / self.seconds
        return found

    def _learn(self, method: Callable[..., Any], rows: Rows, **options: Any) -> Any:
        if rows.known is not None:
            options["time"] = tensor(rows.known)
        arrays = rows.x, rows.scores, rows.target, rows.weight
        return method(*map(tensor, arrays), **self._tasks(rows), **options)

    def _tasks(self, rows: Rows) -> dict[str, Any]:
        return {"tasks": tensor(rows.group)} if self.by_task else {}


def tensor(values: np.ndarray | None) -> torch.Tensor | None:
    if values is None:
        return None
    return torch.tensor(values, dtype=torch.float64 if values.dtype.kind == "f" else torch.int64)


def follow(
    rows: Rows, schedule: Schedule, forecast: Callable[[Stack, Rows], np.ndarray], **options: Any
) -> tuple[np.ndarray, Stack]:
    """Fit before the first period, update before each later one, and forecast each."""
    stack, forecasts = None, []
    for arrived, due in streams.periods(rows, schedule):
        if stack is None:
            stack = Stack(arrived, **options)
        elif len(arrived):
            stack.update(arrived)
        forecasts.append(forecast(stack, due))
    return np.concatenate(forecasts), stack


# The sections. Each gives one row of its table.


@datasets.cache
def peers_fitted_once(name: str, seed: int) -> Result:
    seen, new = split(name, seed)
    chosen = peers.FOR_NUMBERS
    if has_classes(seen):
        chosen = peers.FOR_VOTES if name in QUESTIONS else peers.FOR_SCORES
    with warnings.catch_warnings(action="ignore"):
        return {title: loss(peer(seen, new), new) for title, peer in chosen.items()}


def fitted_once(name: str, seed: int) -> Result:
    seen, new = split(name, seed)
    stack = Stack(seen)
    losses = peers_fitted_once(name, seed) | {OURS: loss(stack.predict(new), new)}
    return over("Mean", losses) | stack.timings()


@datasets.cache
def peers_of_five(name: str, seed: int) -> tuple[Result, np.ndarray]:
    """The losses of the peers, and the five models that are best on their own."""
    seen, new = split(name, seed)
    if has_classes(seen):
        mean, greedy = peers.FOR_CLASSES["Mean"], peers.greedy_classes
        outputs = peers.probabilities(seen, new)[0]
    else:
        mean, greedy, outputs = peers.FOR_NUMBERS["Mean"], peers.greedy, peers.filled(seen)
    found = {"Mean": mean(seen, new), "Greedy selection of five": greedy(seen, new, KEPT)}
    best = peers.losses_by_model(outputs, seen, loss).argsort()[:KEPT]
    return {title: loss(each, new) for title, each in found.items()}, best


def five_models(name: str, seed: int) -> Result:
    seen, new = split(name, seed)
    losses, best = peers_of_five(name, seed)
    on_best, pruned = Stack(seen.of_models(best)), Stack(seen, max_models=KEPT)
    losses["SHM on the five best"] = loss(on_best.predict(new.of_models(best)), new)
    losses[f"SHM, `max_models={KEPT}`"] = loss(pruned.predict(new), new)
    return over("Mean", losses) | pruned.timings()


def library_cost(name: str, seed: int) -> Result:
    seen, found = library(name)[0], {}
    for title, options in {"All kept": {}, "Five kept": {"max_models": KEPT}}.items():
        few, many = (Stack(seen.of_models(slice(n)), **options) for n in (MODELS // 10, MODELS))
        found[f"{title}, {MODELS // 10} models, s"] = few.seconds
        found[f"{title}, {MODELS} over {MODELS // 10}"] = many.seconds / few.seconds
    return found


@datasets.cache
def peers_in_a_stream(name: str) -> Result:
    rows, schedule = data.load(name), SCHEDULES[name]
    new = rows[rows.time >= schedule.start]
    found = {
        "Mean": peers.mean(new),
        "MLpol, daily": streams.mlpol(rows, schedule),
        "Rolling NNLS": streams.from_history(streams.rolling_nnls, rows, schedule),
        "Mean plus recent bias": streams.from_history(streams.mean_plus_bias, rows, schedule),
    }
    return {title: loss(each, new) for title, each in found.items()}


def stream(name: str, seed: int) -> Result:
    rows, schedule = data.load(name), SCHEDULES[name]
    forecasts, stack = follow(rows, schedule, Stack.predict)
    losses = peers_in_a_stream(name) | {OURS: loss(forecasts, rows[rows.time >= schedule.start])}
    return over("Mean", losses) | stack.timings()


def flu_season(name: str, seed: int) -> Result:
    rows = data.load(name)
    new = rows[rows.time >= FLU.start]
    forecasts, stack = follow(rows, FLU, Stack.predict, quantiles=LEVELS, gaps=True)

    def pinball(quantiles: np.ndarray) -> float:
        errors = new.target[:, None] - quantiles
        return (errors * (np.array(LEVELS) - (errors < 0))).mean()

    found = {"Median": np.nanmedian(new.scores, 1), "Mean": peers.mean(new)}
    found |= {"The CDC's ensemble": new.reference, OURS: forecasts}
    band = forecasts[:, [LEVELS.index(0.05), LEVELS.index(0.95)]]
    ratios = over("Median", {title: pinball(each) for title, each in found.items()})
    return ratios | {"Coverage, 5% to 95%": covers(band, new).mean()} | stack.timings()


def covers(intervals: np.ndarray, rows: Rows) -> np.ndarray:
    return (intervals[:, 0] <= rows.target) & (rows.target <= intervals[:, 1])


def interval_score(intervals: np.ndarray, rows: Rows) -> float:
    """The width, plus a penalty for each miss (Gneiting and Raftery, 2007)."""
    low, high = intervals.T
    missed = (low - rows.target).clip(0) + (rows.target - high).clip(0)
    return (high - low + 2 / (1 - COVERAGE) * missed).mean()


def judge_intervals(ours: np.ndarray, centres: np.ndarray, errors: np.ndarray, new: Rows) -> Result:
    """Our intervals beside those of one width, which the held-out `errors` give."""
    width = np.nanquantile(np.abs(errors), COVERAGE)
    constant = centres[:, None] + [-width, width]
    size, covered = pd.Series(np.abs(peers.mean(new))), covers(ours, new)
    if new.time is None and new.group is not None:
        size = size.groupby(new.group).transform("mean")
    return {
        "Score over one width's": interval_score(ours, new) / interval_score(constant, new),
        "Coverage": covered.mean(),
        "Smallest tenth": covered[size <= size.quantile(0.1)].mean(),
        "Largest tenth": covered[size >= size.quantile(0.9)].mean(),
        "One width's coverage": covers(constant, new).mean(),
    }


def intervals(name: str, seed: int) -> Result:
    seen, new = (replace(rows, weight=None) for rows in split(name, seed))
    stack = Stack(seen, **{"loss": "squared"} if name in regression_data.TABLES else {})
    return judge_intervals(
        stack.interval(new), stack.predict(new), stack.held_out - seen.target, new
    )


def updated_intervals(name: str, seed: int) -> Result:
    def forecast(stack: Stack, due: Rows) -> np.ndarray:
        return np.column_stack([stack.interval(due), stack.predict(due)])

    rows, schedule = data.load(name), SCHEDULES[name]
    found, stack = follow(rows, schedule, forecast)
    errors = stack.held_out - rows.target[rows.known <= schedule.start]
    return judge_intervals(found[:, :2], found[:, 2], errors, rows[rows.time >= schedule.start])


@datasets.cache
def sets_from_the_mean(name: str, seed: int) -> np.ndarray:
    """Split conformal sets (Sadinle, Lei and Wasserman, 2019) from the models' mean."""
    seen, new = split(name, seed)
    raw = name in VARIANTS
    outputs = peers.probabilities(seen, new) if raw else (seen.scores, new.scores)
    rng = np.random.default_rng(seed)  # breaks ties of votes, or the sets would be too large
    means = (np.nan_to_num(each).mean(1) for each in outputs)
    known, asked = (mean + 1e-6 * rng.random(mean.shape) for mean in means)
    of_truth = np.sort(known[np.arange(len(seen)), seen.target])
    return asked >= of_truth[int((1 - COVERAGE) * (len(seen) + 1)) - 1]


def prediction_sets(name: str, seed: int) -> Result:
    seen, new = split(name, seed)
    stack, rarest, found = Stack(seen), np.bincount(seen.target).argmin(), {}
    ours = stack.ask(stack.head.predict_set, new, coverage=COVERAGE).numpy()
    for title, sets in {"Mean": sets_from_the_mean(name, seed), OURS: ours}.items():
        covered = sets[np.arange(len(new)), new.target]
        found[f"{title}: size"] = sets.sum(1).mean()
        found[f"{title}: coverage"] = covered.mean()
        found[f"{title}: rarest class"] = covered[new.target == rarest].mean()
    return found


class Table(NamedTuple):
    section: str
    title: str
    row: Callable[[str, int], Result]
    names: list[str]


TABLES = [
    Table("once", "MASE over the mean's", fitted_once, ["m3"]),
    Table("once", "MAE over the mean's", fitted_once, [*SCHEDULES]),
    Table("once", "Log loss over the mean's", fitted_once, [*VARIANTS]),
    Table("once", "Log loss over the mean vote's", fitted_once, [*QUESTIONS]),
    Table("five", "Loss over the mean of all", five_models, ["m3", *QUESTIONS, *LIBRARIES]),
    Table("cost", "Time of a fit", library_cost, [*LIBRARIES]),
    Table("streams", "MAE over the mean's, updated", stream, [*SCHEDULES]),
    Table("flu", "Pinball loss over the median's", flu_season, ["flusight_2022", "flusight_2023"]),
    Table("intervals", "90% intervals", intervals, ["m3", *MARKETS, *regression_data.TABLES]),
    Table("drift", "90% intervals, updated", updated_intervals, ["epf_DE", "srft"]),
    Table("sets", "90% sets", prediction_sets, [*QUESTIONS, *VARIANTS, *CLASS_TABLES]),
]


def run(table: Table, seeds: int) -> None:
    found = {}
    for name in table.names:
        at_random = name not in SCHEDULES and name not in LIBRARIES and table.section != "flu"
        trials = [table.row(name, seed) for seed in range(seeds if at_random else 1)]
        found[name] = pd.DataFrame(trials).mean()
    results = pd.DataFrame(found).T
    for title, names in {"Markets": MARKETS, "Variants": VARIANTS}.items():
        if set(names) < set(found):
            results.loc[f"{title}, on average"] = results.loc[list(names)].mean()
    if len(found) > 1:
        results.loc["All, on average"] = results.loc[list(found)].mean()
    cells = ([name, *(f"{value:.3f}" for value in row)] for name, row in results.iterrows())
    show([table.title, *results.columns], cells)


def main() -> None:
    sections = list(dict.fromkeys(table.section for table in TABLES))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)}; all by default")
    parser.add_argument("--only", nargs="+", default=[""], help="sets whose names start so")
    parser.add_argument("--seeds", type=int, default=1, help="how many random splits to average")
    parser.add_argument(
        "--repositories",
        type=Path,
        default=data.FOLDER,
        help="a folder with a clone or the files of each repository, under its own name, such as "
        "epftoolbox. Those that it lacks are cloned into it.",
    )
    args = parser.parse_args()
    if not set(args.sections) <= set(sections):
        parser.error(f"The sections are {', '.join(sections)}.")
    tables = [
        table._replace(names=names)
        for table in TABLES
        if table.section in (args.sections or sections)
        and (names := [name for name in table.names if name.startswith(tuple(args.only))])
    ]
    if not tables:
        parser.error(f"No set of these sections starts with {' or '.join(args.only)}.")
    for name in {source(name) for table in tables for name in table.names} & set(data.SETS):
        data.prepare(name, args.repositories)
    for table in tables:
        run(table, args.seeds)


if __name__ == "__main__":
    main()
