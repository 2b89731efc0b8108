"""Compare whole rows of X, before any model sees them, to find those that are copies."""

from typing import Any

import numpy as np
import torch

from ..head import find_copies
from .inputs.columns import ReadTable
from .inputs.leaks import follow_the_rows
from .inputs.supervision import has_classes
from .inputs.tables import Table, documents, kind_of


def table_values(X: Any) -> np.ndarray | None:
    """A table as numbers (N, m), with each category as its number. None if X is no table."""
    if kind_of(X) != "table":
        return None
    table = Table(X)
    if table.floats is not None:
        return table.floats
    return ReadTable.of(table, list(range(len(table.names)))).matrix()


def row_points(X: Any, values: np.ndarray | None) -> np.ndarray | None:
    """Finite numbers (N, m) that are equal for equal rows, or None if rows cannot be compared.
    `values` are its `table_values`."""
    if values is not None:
        stamps = follow_the_rows(values)  # a copy may have been given an ID of its own
        points = values[:, ~stamps] if stamps.any() and not stamps.all() else values
        return np.where(np.isfinite(points), points, 0)
    kind = kind_of(X)
    if kind == "sparse":
        return np.nan_to_num(X @ np.random.default_rng(0).random((X.shape[1], 1)))
    if kind == "documents":
        seen: dict[Any, int] = {}
        return np.array([[seen.setdefault(text, len(seen))] for text in documents(X)], dtype=float)
    return None


def find_originals(points: np.ndarray | None, labels: np.ndarray) -> np.ndarray | None:
    """For each row, the first row that it is a copy of. None if there are no copies."""
    if points is None or not points.size:
        return None
    labels = labels if has_classes(labels) else labels.reshape(len(labels), -1)
    originals = find_copies(torch.from_numpy(points), torch.from_numpy(labels.copy()))
    return None if originals is None else originals.numpy()
