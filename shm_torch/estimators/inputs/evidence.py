"""What a fit knows beside X, by which it judges and encodes the columns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Evidence:
    labels: np.ndarray  # class indices (N,), or 0/1 for each label (N, K)
    scores: np.ndarray  # the held-out outputs, as the head gets them: (N, Z) or (N, Z, K)
    folds: np.ndarray  # (N,): rows that belong together share one of a few numbers
    originals: np.ndarray | None  # (N,): the same number for copies of a row, if there are any
    is_read: Callable[[int], bool] | None  # by a base model, given a column's position, if known

    @property
    def distinct(self) -> np.ndarray:
        """The rows that are no copy of an earlier one."""
        if self.originals is None:
            return np.arange(len(self.labels))
        return np.sort(np.unique(self.originals, return_index=True)[1])

    def targets(self, rows: np.ndarray) -> np.ndarray:
        """0/1 for each class or label (rows, K). Two classes need one column."""
        labels = self.labels[rows]
        if labels.ndim == 2:
            return labels.astype(float)
        one_hot = labels[:, None] == np.unique(self.labels)
        return (one_hot[:, 1:] if one_hot.shape[1] == 2 else one_hot).astype(float)

    def hits(self) -> np.ndarray:
        """How far each model is right on each row (N, Z), judged without regard to its scale."""
        scores, labels = self.scores, self.labels
        if scores.ndim == 3 and labels.ndim == 1:
            return (scores.argmax(2) == labels[:, None]).astype(float)
        if scores.ndim == 3:
            return np.mean([_hits(scores[..., k], column) for k, column in enumerate(labels.T)], 0)
        if labels.ndim == 1 and labels.max() == 1:
            return _hits(scores, labels)
        return np.empty((len(labels), 0))  # columns that all classes share predict none of them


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
