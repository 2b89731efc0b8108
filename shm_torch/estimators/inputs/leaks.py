"""Find the columns from which the gate would learn what does not hold for new rows.

Cheap statistics pick the suspects. Only for those are the base models asked what they read.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import rankdata

from .supervision import EncoderSupervision, has_classes, indicators, is_continuous

SAMPLE_ROWS = 2000  # are enough to tell a strong effect from chance
MIN_ROWS = 30  # fewer show a pattern by chance too often
MIN_STEPS = 10  # a column with fewer marks a few blocks, such as sites, and counts nothing
ONE_WAY = 0.9  # the share of an ordered column's steps that go the same way
IN_ORDER = 0.95  # or else its rank correlation with the row's number
EVEN = 0.99  # a counter's plain correlation with it; a sorted bell curve has 0.977
DISTINCT = 0.8  # the share of a counter's values that are no repeat
EPOCH_SECONDS = 1e8  # numbers this large may be timestamps, even with a fraction
ID_RANGE = 4  # distinct integers within this many times their count are a shuffled counter
BINS = 12
# Shares of a class's variance that a column explains.
PREDICTS = 0.2  # by itself: a ROC AUC of about 0.75
ADDS = 0.1  # of what the base models leave unexplained
DECIDES = 0.8  # so much that it all but gives the label away

SETTLE = "To settle this, list the columns that may gate in gate_features, with or without it."
SORTED_LABELS = (
    "Column {!r} numbers the rows, and the labels follow it, which new rows may not. The gate "
    "leaves it out unless gate_features names it, but a base model reads it. If it is an ID, drop "
    "it from X."
)
LEAK = (
    "No base model reads column {!r}, yet it predicts the label by itself. It may be known only "
    "after the outcome, so the gate leaves it out. " + SETTLE
)
POSSIBLE_LEAK = (
    "Input column {!r} predicts the label by itself, far better than the base outputs do, and the "
    "gate will rely on it. Check that it is known before the outcome. " + SETTLE
)


@dataclass(frozen=True)
class Suspects:
    """The columns to judge. A category is given as its number."""

    names: list[Any]
    positions: list[int]  # in X
    values: np.ndarray  # (N, m), with NaN for gaps
    categorical: np.ndarray  # (m,) bool


def find_leaks(columns: Suspects, supervision: EncoderSupervision) -> dict[int, str]:
    """The reason for leaving out a column, by its position in X."""
    if len(supervision.distinct) < MIN_ROWS or not columns.names:
        return {}
    rows = _balanced_sample(supervision)
    targets, bins = supervision.targets(rows), _bins(columns.values[rows], columns.categorical)
    explained = _explained(bins, targets)
    distinct = columns.values[supervision.distinct]
    ordered = follow_the_rows(distinct) & ~columns.categorical
    counters = _are_shuffled_counters(distinct) & ~columns.categorical

    # A trend in numbers is common, and goes on in new rows. Only sorting by them does not.
    y = supervision.labels[supervision.distinct].reshape(len(distinct), -1)
    may_be_sorted = not is_continuous(y) or bool(_one_way(*_steps(y)).any())

    reasons = {}
    for j in np.flatnonzero(ordered | counters | (explained.max(1) >= PREDICTS)):
        name, position, strength = columns.names[j], columns.positions[j], explained[j].max()
        read = None if supervision.is_read is None else supervision.is_read(position)
        if ordered[j] and _is_stamp(distinct[:, j], read, may_be_sorted and strength >= PREDICTS):
            reasons[position] = "it follows the rows' order, as an ID or a timestamp does"
            if read:
                warnings.warn(SORTED_LABELS.format(name), stacklevel=2)
        elif counters[j] and not read:
            reasons[position] = "it looks like an ID"
        elif not read and strength >= (DECIDES if read is None else PREDICTS):
            added = _added(bins[:, j], targets, explained[j].argmax(), supervision.scores[rows])
            if read is None and added >= DECIDES:
                warnings.warn(POSSIBLE_LEAK.format(name), stacklevel=2)
            elif read is False and added >= ADDS:
                warnings.warn(LEAK.format(name), stacklevel=2)
                reasons[position] = "no base model reads it, yet it predicts the label by itself"
    return reasons


def follow_the_rows(values: np.ndarray) -> np.ndarray:
    """Which columns of (N, m) rise or fall with the row's number."""
    # Ranks also catch an order that holds only roughly, as in a log from several machines.
    spaced = values[:: max(1, len(values) // 200)]
    ranks = rankdata(spaced, axis=0, nan_policy="omit" if np.isnan(spaced).any() else "propagate")
    up, down = _steps(values)
    return (up + down >= MIN_STEPS) & (_one_way(up, down) | (_trend(ranks) >= IN_ORDER))


def _steps(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How often each column rises from one row to the next, and how often it falls."""
    return (values[1:] > values[:-1]).sum(0), (values[1:] < values[:-1]).sum(0)


def _one_way(up: np.ndarray, down: np.ndarray) -> np.ndarray:
    return np.maximum(up, down) >= ONE_WAY * (up + down)


def _trend(values: np.ndarray) -> np.ndarray:
    """The size of each column's correlation with the row's number, over its finite values."""
    known = np.isfinite(values)

    def centred(array: np.ndarray) -> np.ndarray:
        array = np.where(known, array, 0)
        return (array - array.sum(0) / known.sum(0).clip(1)) * known

    a, b = centred(values), centred(np.arange(len(values))[:, None])
    spread = np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0)
    return np.abs((a * b).sum(0)) / np.where(spread > 0, spread, np.inf)


def _is_stamp(values: np.ndarray, read: bool | None, labels_follow: bool) -> bool:
    """Whether an ordered column only numbers the rows, or is a measurement they were sorted by."""
    if read is False:
        return True
    values = values[np.isfinite(values)]
    whole = not (values % 1).any() or values.min() >= EPOCH_SECONDS
    even = _trend(values[:, None])[0] >= EVEN
    if read is None:
        return whole or even
    # What a base model reads is kept, but for a counter in a file that is sorted by class.
    distinct = len(np.unique(values)) >= DISTINCT * len(values)
    return whole and even and distinct and labels_follow


def _are_shuffled_counters(values: np.ndarray) -> np.ndarray:
    found = np.zeros(values.shape[1], dtype=bool)
    first = values[:MIN_ROWS]
    for j in np.flatnonzero((first == first.round()).all(0)):
        column = values[np.isfinite(values[:, j]), j]
        if len(column) >= MIN_ROWS and len(column) - 1 <= np.ptp(column) <= ID_RANGE * len(column):
            found[j] = not (column % 1).any() and len(np.unique(column)) == len(column)
    return found


def _balanced_sample(supervision: EncoderSupervision) -> np.ndarray:
    """Evenly spaced rows of each class, so that a column that gives away a rare one stands out."""
    rows, labels = supervision.distinct, supervision.labels[supervision.distinct]
    if not has_classes(labels):
        return rows[:: -(-len(rows) // SAMPLE_ROWS)]
    classes, counts = np.unique(labels, return_counts=True)
    most = max(MIN_ROWS, min(SAMPLE_ROWS // len(classes), 3 * np.sort(counts)[-2:][0]))
    members = (rows[labels == label] for label in classes)
    return np.concatenate([own[:: -(-len(own) // most)] for own in members])


def _bins(values: np.ndarray, categorical: np.ndarray) -> np.ndarray:
    """Numbers by quantile, where ties share a bin and gaps have their own. Categories as given."""
    known = np.isfinite(values)
    ranks = rankdata(np.where(known, values, np.inf), axis=0)
    bins = np.where(known, (ranks - 1) * BINS // len(values), BINS).astype(int)
    for j in np.flatnonzero(categorical):
        _, rows, counts = np.unique(values[:, j], return_inverse=True, return_counts=True)
        # The rare ones share a bin: each would explain its own rows.
        bins[:, j] = np.unique(np.where(counts[rows] > 2, rows, -1), return_inverse=True)[1]
    return bins


def _explained(bins: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The share of each target's variance (m, K) that each column's bins explain, beyond chance."""
    rows, count = len(bins), bins.max() + 1
    one_hot, centred = indicators(bins, count), targets - targets.mean(0)
    sizes = one_hot.sum(0).reshape(-1, count, 1)
    sums = (one_hot.T @ centred).reshape(len(sizes), count, -1)
    variance = np.square(centred).sum(0)
    # A class of a few rows falls into one bin by chance.
    enough = np.minimum(targets.sum(0), rows - targets.sum(0)) >= MIN_ROWS / 3
    share = (np.square(sums) / sizes.clip(1)).sum(1) / np.where(enough, variance, np.inf)
    return _beyond_chance(share, (sizes > 0).sum(1), rows)


def _beyond_chance(share: Any, bins: Any, rows: int) -> Any:
    """Less what as many random bins would explain, and three of its standard deviations."""
    chance = (bins - 1 + 3 * np.sqrt(2 * (bins - 1))) / rows
    return (share - chance) / np.maximum(1 - chance, 0.1)


def _added(bins: np.ndarray, targets: np.ndarray, k: Any, scores: np.ndarray) -> float:
    """The share that a column explains of what the base outputs leave open about target k."""
    target = targets[:, k]
    scores = scores.reshape(len(scores), -1)
    ranks = rankdata(scores, axis=0)
    # The outputs that say most about this target, each as the target's rate in its bins.
    closeness = np.abs((ranks - ranks.mean(0)).T @ target)
    best = scores[:, np.argsort(-closeness)[:8]]
    score_bins = _bins(best, np.zeros(best.shape[1], dtype=bool))

    def rates(bins: np.ndarray) -> np.ndarray:
        return (np.bincount(bins, target) / np.bincount(bins).clip(1))[bins]

    def error(columns: list[np.ndarray]) -> float:
        design = np.column_stack([np.ones(len(target)), *columns])
        return np.square(target - design @ np.linalg.lstsq(design, target, rcond=None)[0]).sum()

    known = [rates(column) for column in score_bins.T]
    before, after = error(known), error([*known, rates(bins)])
    share = (before - after) / max(before, 1)  # less than one row's error is nothing to explain
    return float(_beyond_chance(share, len(np.unique(bins)), len(target)))
