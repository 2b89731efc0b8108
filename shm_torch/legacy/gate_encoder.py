"""The encoder inside format 1 estimators. Their heads were fitted to exactly what it gives."""

from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.utils import _safe_indexing  # public and documented, despite its name
from sklearn.utils.extmath import randomized_svd

from .columns import RawColumn, encode, from_series, learn_code

MAX_COLUMNS = 256  # a wider matrix is reduced,
COMPONENTS = 32  # to this many singular directions
BUSIEST_COLUMNS = 4096  # of this many of its columns


def is_frame(X: Any) -> bool:
    return nw.dependencies.is_into_dataframe(X)


def take_columns(X: Any, columns: Any) -> Any:
    if sparse.issparse(X):
        X = X.tocsr()
    elif nw.dependencies.is_polars_dataframe(X):  # older scikit-learn does not recognise them all
        return X[:, columns]
    return _safe_indexing(X if hasattr(X, "shape") else np.asarray(X), columns, axis=1)


def count_rows(X: Any) -> int:
    if hasattr(X, "shape"):
        return X.shape[0]
    return len(X) if hasattr(X, "__len__") else len(np.asarray(X))


class GateEncoder(BaseEstimator):
    """Applies `gate_features`, and encodes what it can use of the result. That may be nothing."""

    __module__ = "shm_torch.estimators.encoding"  # the path that pickles name

    def __init__(self, gate_features: Any = None, random_state: int = 0) -> None:
        self.gate_features = gate_features
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        self.transformer_ = None
        if hasattr(self.gate_features, "transform"):
            self.transformer_ = clone(self.gate_features)
            X = self.transformer_.fit_transform(X, y)
        else:
            X = self._select(X)
        table = _as_table(X)
        self.codes_ = None if sparse.issparse(table) else [learn_code(column) for column in table]
        matrix = self._encode(table, count_rows(X))
        self.busiest_ = self.projection_ = None
        if sparse.issparse(matrix) or matrix.shape[1] > MAX_COLUMNS:
            self.busiest_, self.projection_ = _learn_projection(matrix, self.random_state)
        return self._reduce(matrix)

    def transform(self, X: Any) -> np.ndarray:
        X = self._select(X) if self.transformer_ is None else self.transformer_.transform(X)
        return self._reduce(self._encode(_as_table(X), count_rows(X)))

    def _select(self, X: Any) -> Any:
        columns = self.gate_features
        if columns is None:
            return X
        try:
            return take_columns(X, [columns] if isinstance(columns, str | int) else columns)
        except (ValueError, IndexError, KeyError, TypeError) as error:
            raise ValueError(
                f"gate_features={columns!r} does not fit X: {error} Pass column names or "
                "positions, or a transformer."
            ) from error

    def _encode(self, table: Any, rows: int) -> Any:
        if self.codes_ is None:  # fitted on sparse data
            if not sparse.issparse(table):
                table = np.column_stack([column.numbers() for column in table])
            matrix = sparse.csr_array(table, dtype=float, copy=True)
            matrix.data[~np.isfinite(matrix.data)] = 0
            return matrix
        if sparse.issparse(table):  # fitted on dense data of this width
            table = _as_table(table.toarray())
        blocks = [encode(column, code) for code, column in zip(self.codes_, table, strict=True)]
        return np.hstack([np.empty((rows, 0)), *blocks])

    def _reduce(self, matrix: Any) -> np.ndarray:
        return matrix if self.projection_ is None else matrix[:, self.busiest_] @ self.projection_


def _as_table(X: Any) -> Any:
    """A sparse matrix, or a list of columns."""
    if sparse.issparse(X):
        return X
    if is_frame(X):
        return [from_series(take_columns(X, index)) for index in range(X.shape[1])]
    if not hasattr(X, "__array__"):
        X = np.array(X, dtype=object)  # as strings, each document would take the longest's room
    array = np.asarray(X)
    if array.ndim == 1 and all(isinstance(item, str | bytes) for item in array):
        return HashingVectorizer(n_features=2**16, decode_error="ignore").transform(array)
    return [RawColumn(*column) for column in enumerate(array.reshape(len(array), -1).T)]


def _learn_projection(matrix: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns with most entries, and the map from them to their leading singular directions."""
    entries = np.asarray((matrix != 0).sum(0)).ravel()
    busiest = np.sort(np.argsort(-entries, kind="stable")[:BUSIEST_COLUMNS])
    busiest = busiest[entries[busiest] > 0]
    matrix = matrix[:, busiest]
    if len(busiest) <= COMPONENTS:
        return busiest, np.eye(len(busiest))
    scale = 1 / np.sqrt(np.asarray((matrix * matrix).sum(0)).ravel() / entries[busiest])
    _, _, axes = randomized_svd(matrix * scale, COMPONENTS, n_iter=3, random_state=seed)
    return busiest, (axes * scale).T
