"""Train and test rows for the base models, and the same separation for the head's search."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, TimeSeriesSplit, check_cv
from sklearn.neighbors import NearestNeighbors

from ..head.tasks import task_codes
from .inputs.supervision import has_classes, strata_of
from .inputs.tables import take_rows

Split = tuple[np.ndarray, np.ndarray]
BASE_FOLDS = 5
SEARCH_FOLDS = 4
STRAY_COPIES = 0.05  # the share of a class's rows up to which copies are an accident
NEIGHBOURS = 8  # links from each row are enough to join its group
CLEARLY_NEARER = 0.6  # with a larger ratio, chance links would chain all groups into one


@dataclass(frozen=True)
class SearchFolds:
    """What the head's search must keep apart. `splits` decide, else `times` and `groups`, else
    adjacency."""

    splits: list[Split] | None = None
    groups: np.ndarray | None = None  # integer codes
    times: np.ndarray | None = None

    def numbers(self, labels: np.ndarray, originals: np.ndarray | None) -> np.ndarray:
        """Each row's fold, of a few. Rows that are tested together share one, and so do copies."""
        if self.times is not None:
            splits = _forward_blocks(self.times, BASE_FOLDS)
        else:
            splits = self.splits or make_splits(BASE_FOLDS, labels, labels, self.groups)
        numbers = np.zeros(len(labels), dtype=int)  # 0 for rows that only ever train
        for index, (_, test) in reversed(list(enumerate(splits))):
            numbers[test] = 1 + index * BASE_FOLDS // max(len(splits), BASE_FOLDS)
        if originals is None:
            return numbers
        _, first, inverse = np.unique(originals, return_index=True, return_inverse=True)
        return numbers[first][inverse]


def is_count(cv: Any) -> bool:
    return cv is None or isinstance(cv, Integral)


def count_folds(cv: Any) -> int:
    count = BASE_FOLDS if cv is None else int(cv)
    if count < 2:
        raise ValueError(f"cv must be at least 2 folds, but is {cv}.")
    return count


def group_codes(groups: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    return None if groups is None else np.unique(groups[rows], return_inverse=True)[1]


def make_splits(
    cv: Any,
    X: Any,
    y: np.ndarray,
    groups: Any,
    originals: np.ndarray | None = None,
    tasks: Any = None,
) -> list[Split]:
    """A number of folds gives stratified blocks of adjacent rows, or of whole `groups`.

    There, a copy of a row goes with the row that `originals` names for it, and each of the
    `tasks` is spread over the folds.
    """
    if not is_count(cv):
        splits = check_cv(cv, y, classifier=True).split(X, y, groups)
        rows = np.arange(len(y))
        return [(rows[train], rows[test]) for train, test in splits]
    folds = count_folds(cv)
    if groups is not None:
        if (count := len(np.unique(groups))) < 2:
            raise ValueError("Cross-validation by groups needs at least 2 distinct groups.")
        stratify = has_classes(y) and np.bincount(y).min() >= folds
        splitter = (StratifiedGroupKFold if stratify else GroupKFold)(min(folds, count))
        return list(splitter.split(y, y, groups))
    strata = strata_of(y)
    if tasks is not None:
        strata = strata * len(y) + task_codes(tasks).numpy()
    fold = _blocks(strata, folds)
    if originals is not None and _worth_joining(originals, y):
        distinct, inverse = np.unique(originals, return_inverse=True)
        fold = _blocks(strata[distinct], folds)[inverse]
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)]


def forward_splits(cv: Any, X: Any, y: np.ndarray, groups: Any, times: np.ndarray) -> list[Split]:
    """Splits that train only on what was known before their test rows.

    A splitter gets the rows in the order of their `times`.
    """
    if is_count(cv):
        splits = _forward_blocks(times, count_folds(cv))
        if not splits:
            raise ValueError(
                "All rows have the same time, so none can be predicted from earlier ones. Fit on "
                "two times or more, or without time_column."
            )
        return splits if groups is None else _with_groups_apart(splits, groups)
    order = np.argsort(times, kind="stable") if hasattr(cv, "split") else np.arange(len(y))
    given = make_splits(
        cv, take_rows(X, order), y[order], None if groups is None else groups[order]
    )
    splits = [(order[train], order[test]) for train, test in given if len(train) and len(test)]
    if any(times[train].max() > times[test].min() for train, test in splits):
        raise ValueError(
            "cv trains on rows that come after those that it tests, which time_column rules out. "
            "Pass a number of folds, or a splitter such as TimeSeriesSplit."
        )
    return [(train[times[train] < times[test].min()], test) for train, test in splits]


def _forward_blocks(times: np.ndarray, folds: int) -> list[Split]:
    """Cut time into `folds` + 1 blocks of about equal rows. Each but the first is tested."""
    _, moment, counts = np.unique(times, return_inverse=True, return_counts=True)
    block = ((counts.cumsum() - counts / 2) * (folds + 1) // len(times))[moment]
    return [(np.flatnonzero(block < k), np.flatnonzero(block == k)) for k in np.unique(block)[1:]]


def _with_groups_apart(splits: list[Split], groups: np.ndarray) -> list[Split]:
    """No test row's group trains. Where groups last, each half of them trains for the other."""
    codes, apart = np.unique(groups, return_inverse=True)[1], []
    for train, test in splits:
        lasting = np.isin(codes[train], codes[test]).mean() > 0.5
        for part in [test[codes[test] % 2 == half] for half in (0, 1)] if lasting else [test]:
            apart.append((train[~np.isin(codes[train], codes[part])], part))
    return apart


def _worth_joining(originals: np.ndarray, y: np.ndarray) -> bool:
    """A stray copy leaves the folds as `StratifiedKFold`'s, which users can compare with."""
    strata = strata_of(y)
    rows, distinct = np.bincount(strata), np.bincount(strata[np.unique(originals)])
    lone = (distinct == 1) & (rows > 1)  # such a class must both train and be tested
    return bool((distinct < (1 - STRAY_COPIES) * rows).any() and not lone.any())


def _blocks(strata: np.ndarray, folds: int) -> np.ndarray:
    """Deal the rows out class by class, as StratifiedKFold does, but for classes of any size."""
    order = np.argsort(strata, kind="stable")
    dealt = np.arange(len(strata)) % folds
    fold = np.empty(len(strata), dtype=int)
    fold[order] = dealt[np.lexsort((dealt, strata[order]))]
    return fold


def keeps_apart(splits: list[Split]) -> bool:
    """Whether there are splits, and none tests a row that it trains on."""
    return bool(splits) and not any(np.isin(test, train).any() for train, test in splits)


def keep_rows(splits: list[Split], kept: np.ndarray) -> list[Split]:
    """The splits among the `kept` rows, numbered anew. Those left with an empty side go."""
    position = np.cumsum(kept) - 1
    inner = [(position[train[kept[train]]], position[test[kept[test]]]) for train, test in splits]
    return [(train, test) for train, test in inner if len(train) and len(test)]


def search_folds(
    splits: list[Split], kept: np.ndarray, groups: np.ndarray | None, points: np.ndarray | None
) -> SearchFolds:
    """The base models' own splits among the `kept` rows: they may stand for any rule."""
    inner = keep_rows(splits, kept)
    if inner or not splits:
        return SearchFolds(inner or None, group_codes(groups, kept))
    return _folds_within_holdout(splits, kept, groups, points)


def _folds_within_holdout(
    splits: list[Split], kept: np.ndarray, groups: np.ndarray | None, points: np.ndarray | None
) -> SearchFolds:
    """Folds among the `kept` rows, which all lay on the test side of every split.

    The splits cannot be reused, so their rule is inferred: from their order in time, and from
    the `points` (N, m) at which the rows lie.
    """
    codes = group_codes(groups, kept)
    if codes is None and points is not None:
        codes = _hidden_groups(points, splits[0][0], np.flatnonzero(kept))
    if codes is not None and codes.max() == 0:
        codes = None
    if all(train.max() < test.min() for train, test in splits) and kept.sum() > SEARCH_FOLDS:
        ahead = list(TimeSeriesSplit(SEARCH_FOLDS).split(np.flatnonzero(kept)))
        if codes is not None:
            ahead = [(a, b[~np.isin(codes[b], codes[a])]) for a, b in ahead]
        if sum(len(test) for _, test in ahead) >= kept.sum() / 2:
            return SearchFolds([(train, test) for train, test in ahead if len(test)])
    return SearchFolds(groups=codes)


def _hidden_groups(points: np.ndarray, train: np.ndarray, test: np.ndarray) -> np.ndarray | None:
    """Join the test rows that are nearer to each other than to any training row.

    None unless most of them have such a neighbour, far more often than independent rows would.
    """
    if len(test) <= NEIGHBOURS or not points.shape[1]:
        return None
    points = (points - points.mean(0)) / np.where(np.ptp(points, axis=0) > 0, points.std(0), 1)
    to_train = NearestNeighbors(n_neighbors=1).fit(points[train]).kneighbors(points[test])[0]
    distances, neighbours = NearestNeighbors(n_neighbors=NEIGHBOURS).fit(points[test]).kneighbors()
    by_chance = len(test) / (len(test) + len(train))
    if np.mean(distances[:, :1] < to_train) < (1 + by_chance) / 2:
        return None
    rows, ranks = np.nonzero(distances < CLEARLY_NEARER * to_train)
    links = sparse.coo_array(
        (np.ones(len(rows)), (rows, neighbours[rows, ranks])), (len(test),) * 2
    )
    codes = connected_components(links, directed=False)[1]
    return codes if np.bincount(codes).max() <= len(test) / 2 else None
