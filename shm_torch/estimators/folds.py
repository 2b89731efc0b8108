"""Train and test rows, for the base models and for the head's search."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, TimeSeriesSplit, check_cv

Split = tuple[np.ndarray, np.ndarray]
SEARCH_FOLDS = 4
MAX_REUSED_FOLDS = 10


def make_splits(
    cv: Any, X: Any, y: np.ndarray, groups: Any, seed: int | None = None
) -> list[Split]:
    """A number of folds honours `groups`, copes with rare classes, and shuffles given a `seed`."""
    cv = 5 if cv is None else cv
    if not isinstance(cv, Integral):
        splits = check_cv(cv, y, classifier=True).split(X, y, groups)
        rows = np.arange(len(y))
        return [(rows[train], rows[test]) for train, test in splits]
    if int(cv) < 2:
        raise ValueError(f"cv must be at least 2 folds, but is {cv}.")
    if groups is not None:
        if (count := len(np.unique(groups))) < 2:
            raise ValueError("Cross-validation by groups needs at least 2 distinct groups.")
        stratify = y.ndim == 1 and np.bincount(y).min() >= int(cv)
        splitter = (StratifiedGroupKFold if stratify else GroupKFold)(min(int(cv), count))
        return list(splitter.split(y, y, groups))

    # Deal the rows out class by class, as StratifiedKFold does, but for classes of any size.
    strata = y if y.ndim == 1 else np.zeros(len(y), dtype=int)
    order = np.arange(len(y)) if seed is None else np.random.default_rng(seed).permutation(len(y))
    order = order[np.argsort(strata[order], kind="stable")]
    dealt = np.arange(len(y)) % int(cv)
    fold = np.empty(len(y), dtype=int)
    fold[order] = dealt[np.lexsort((dealt, strata[order]))]
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)]


def keep_rows(splits: list[Split], kept: np.ndarray) -> list[Split]:
    """The splits among the `kept` rows, numbered anew. Those left with an empty side go."""
    position = np.cumsum(kept) - 1
    inner = [(position[train[kept[train]]], position[test[kept[test]]]) for train, test in splits]
    return [(train, test) for train, test in inner if len(train) and len(test)]


def search_cv(cv: Any, splits: list[Split], covered: np.ndarray) -> Any:
    """The `cv` of a head that is fitted on the `covered` rows, which `splits` gave outputs for.

    A splitter may stand for any rule about which rows may meet, so its own splits are reused
    where they can be.
    """
    if cv is None or isinstance(cv, Integral | str):
        return SEARCH_FOLDS
    inner = keep_rows(splits, covered)
    if 2 <= len(inner) <= MAX_REUSED_FOLDS:
        return inner
    if all(train.max() < test.min() for train, test in splits) and covered.sum() > SEARCH_FOLDS:
        return TimeSeriesSplit(SEARCH_FOLDS)
    return SEARCH_FOLDS
