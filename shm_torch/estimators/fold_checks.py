"""Warn of folds whose held-out outputs would mislead the head."""

import warnings
from functools import cache
from typing import Any

import numpy as np

from ..head.tasks import task_codes
from .failures import ModelFailure, guarded
from .folds import Split
from .inputs.numbers import MIN_ROWS
from .inputs.supervision import indicators
from .inputs.tables import column_names
from .out_of_fold import FittedBases
from .task_column import TaskColumn

UNSEEN_SHARE = 0.05  # of the rows; with shuffled folds it is about 0
MISSED_SHARE = 0.1  # of the variance of a model's outputs


def warn_if_sorted(X: Any, values: np.ndarray, splits: list[Split], held: FittedBases) -> None:
    """For a table, its `table_values`, and folds of adjacent rows.

    A model that never trains on a row's category does worse on it than it will on new rows.
    """
    in_runs = (values[1:] == values[:-1]).mean(0) > 0.5
    whole = (np.nan_to_num(values) % 1 == 0).all(0)
    refitted = cache(lambda: _refitted_outputs(X, held))
    for position in np.flatnonzero(in_runs & whole):
        _, codes, counts = np.unique(values[:, position], return_inverse=True, return_counts=True)
        unseen = np.concatenate([b[~np.isin(codes[b], codes[a])] for a, b in splits])
        share = (counts[codes[unseen]] >= MIN_ROWS).sum() / len(values)
        if share >= UNSEEN_SHARE and _missed(codes, refitted(), held) >= MISSED_SHARE:
            name = (column_names(X) or range(values.shape[1]))[position]
            warnings.warn(
                f"The rows are sorted by column {name!r}, so {share:.0%} of them are tested by "
                "models that never saw their value, and that misleads the stack. If new rows will "
                "have the same values, pass cv=KFold(5, shuffle=True) or name it in task_column. "
                "If they will have others, pass it to fit as groups, or name it in time_column.",
                stacklevel=2,
            )
            return


def _refitted_outputs(X: Any, held: FittedBases) -> np.ndarray:
    """A model that fails here only escapes the check."""
    found = [guarded(True, base.outputs, X) for base in held.bases]
    pairs = zip(found, held.outputs, strict=True)
    return np.hstack([same if isinstance(each, ModelFailure) else each for each, same in pairs])


def _missed(codes: np.ndarray, refitted: np.ndarray, held: FittedBases) -> float:
    """The largest share of a refitted model's variance that is an effect of the categories, and
    that its held-out outputs lack."""
    refitted = np.ma.masked_invalid(refitted)
    shifts = ((refitted - np.hstack(held.outputs)) / refitted.std(0)).filled(0)
    members = indicators(codes[:, None], codes.max() + 1).T
    # The mean product of two rows of one category, to which a row's own noise adds nothing.
    products = np.nan_to_num(np.square(members @ shifts) - members @ np.square(shifts))
    return float((products / (np.bincount(codes)[:, None] - 1).clip(1)).sum(0).max() / len(codes))


def warn_of_untested_tasks(
    column: TaskColumn, tasks: Any, weight: np.ndarray, tested: np.ndarray, by_time: bool
) -> None:
    """The head learns only from tested rows, so it never meets these tasks."""
    codes = task_codes(tasks).numpy()
    absent = (weight > 0) & ~np.isin(codes, codes[tested & (weight > 0)])
    if absent.any():
        way_out = "Pass a number as cv, with time_column if later rows are to test earlier ones."
        if by_time:
            way_out = "They are among the earliest rows. They get effects once update meets them."
        warnings.warn(
            f"No fold tests {len(np.unique(codes[absent]))} of the tasks in column "
            f"{column.label!r}, such as {tasks[absent].tolist()[0]!r}, so they get no effects of "
            f"their own. {way_out}",
            stacklevel=2,
        )
