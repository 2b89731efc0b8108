"""Reduce a sparse or very wide matrix to a few dense columns."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

KEPT_WHOLE = 128  # so few columns in use are cheap to hold dense, and lose nothing
COMPONENTS = 32  # more are reduced to this many singular directions
BUSIEST_COLUMNS = 4096  # of this many of them


@dataclass(frozen=True)
class Projection:
    columns: np.ndarray  # those with most entries
    axes: np.ndarray | None  # their leading singular directions, if they are many

    @classmethod
    def learn(cls, matrix: Any, seed: int) -> Self:
        entries = np.asarray((matrix != 0).sum(0)).ravel()
        busiest = np.sort(np.argsort(-entries, kind="stable")[:BUSIEST_COLUMNS])
        busiest = busiest[entries[busiest] > 0]
        if len(busiest) <= KEPT_WHOLE:
            return cls(busiest, None)
        matrix = matrix[:, busiest]
        scale = 1 / np.sqrt(np.asarray((matrix * matrix).sum(0)).ravel() / entries[busiest])
        _, _, axes = randomized_svd(matrix * scale, COMPONENTS, n_iter=3, random_state=seed)
        return cls(busiest, (axes * scale).T)

    def apply(self, matrix: Any) -> np.ndarray:
        matrix = matrix[:, self.columns]
        if self.axes is not None:
            return matrix @ self.axes
        return matrix.toarray() if sparse.issparse(matrix) else matrix

    def describe(self) -> str:
        busy = f"the {len(self.columns)} columns with most entries"
        if self.axes is None:
            return f"the {len(self.columns)} columns that have entries"
        return f"{self.axes.shape[1]} singular directions of {busy}"
