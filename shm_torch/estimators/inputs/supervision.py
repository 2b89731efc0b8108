"""What a fit knows beside X, by which it judges and encodes the columns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.stats import rankdata


def is_continuous(y: np.ndarray) -> bool:
    return y.dtype.kind == "f"


def has_classes(y: np.ndarray) -> bool:
    """Whether each row has exactly one class."""
    return y.ndim == 1 and not is_continuous(y)


def strata_of(y: np.ndarray) -> np.ndarray:
    """Each row's class. Other targets are one stratum."""
    return y if has_classes(y) else np.zeros(len(y), dtype=int)


@dataclass(frozen=True)
class EncoderSupervision:
    labels: np.ndarray  # class indices (N,), 0/1 for each label (N, K), or floats to regress
    outputs: np.ndarray  # held out, and as the head gets them: (N, Z) or (N, Z, K)
    folds: np.ndarray  # (N,): rows that belong together share one of a few numbers
    originals: np.ndarray | None  # (N,): the same number for copies of a row, if there are any
    is_read: Callable[[int], bool] | None  # by a base model, given a column's position, if known

    @cached_property
    def scores(self) -> np.ndarray:
        """The outputs without gaps. Of each model's quantiles, the middle one."""
        scores, regression = self.outputs, is_continuous(self.labels)
        if regression and scores.ndim == 3 and self.labels.ndim == 1:
            scores = scores[..., scores.shape[2] // 2]
        if not np.isnan(scores).any():
            return scores
        # Regressors share a scale, so the others stand in. A classifier's scale is its own.
        stand_in = np.ma.masked_invalid(scores).mean(int(regression), keepdims=True).filled(0)
        return np.where(np.isnan(scores), stand_in, scores)

    @property
    def distinct(self) -> np.ndarray:
        """The rows that are no copy of an earlier one."""
        if self.originals is None:
            return np.arange(len(self.labels))
        return np.sort(np.unique(self.originals, return_index=True)[1])

    def targets(self, rows: np.ndarray) -> np.ndarray:
        """0/1 for each class or label (rows, K). Two classes need one column.

        Numbers are given as ranks in [0, 1], which neither their units nor wild values move.
        """
        labels = self.labels[rows]
        if is_continuous(labels):
            return _ranks(labels)
        if labels.ndim == 2:
            return labels.astype(float)
        one_hot = labels[:, None] == np.unique(self.labels)
        return (one_hot[:, 1:] if one_hot.shape[1] == 2 else one_hot).astype(float)

    def hits(self) -> np.ndarray:
        """How far each model is right on each row (N, Z), judged without regard to its scale."""
        scores, labels = self.scores, self.labels
        if is_continuous(labels):
            errors = np.abs(scores - labels[:, None]).reshape(*scores.shape[:2], -1)
            pooled = _ranks(errors.reshape(-1, errors.shape[2]))  # among all models' errors
            return 1 - pooled.reshape(errors.shape).mean(2)
        if scores.ndim == 3 and labels.ndim == 1:
            return (scores.argmax(2) == labels[:, None]).astype(float)
        if scores.ndim == 3:
            return np.mean([_hits(scores[..., k], column) for k, column in enumerate(labels.T)], 0)
        if labels.ndim == 1 and labels.max() == 1:
            return _hits(scores, labels)
        return np.empty((len(labels), 0))  # columns that all classes share predict none of them

    def residuals(self) -> np.ndarray:
        """How far numbers lie above the models' median, as ranks (N, K). Classes have none."""
        if not is_continuous(self.labels):
            return np.empty((len(self.labels), 0))
        return _ranks(self.labels - np.median(self.scores, 1))


def _ranks(values: np.ndarray) -> np.ndarray:
    return (rankdata(values.reshape(len(values), -1), axis=0) - 0.5) / len(values)


def indicators(bins: np.ndarray, count: int) -> sparse.csr_array:
    """One-hot (N, m * count) for bin numbers (N, m), each below `count`."""
    rows, columns = bins.shape
    indices = (bins + count * np.arange(columns)).ravel()
    parts = np.ones(bins.size), indices, np.arange(rows + 1) * columns
    return sparse.csr_array(parts, shape=(rows, columns * count))


def _hits(scores: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """Each model is taken to vote yes on as many rows as are positive, and to abstain on a tie."""
    threshold = np.quantile(scores, 1 - positive.mean(), axis=0, method="nearest")
    vote = (scores > threshold).astype(float) - (scores < threshold)
    return (1 + vote * (2 * positive[:, None] - 1)) / 2
