"""The kinds of X, and how to count, pick and read their rows and columns."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.utils import _safe_indexing  # public and documented, despite its name

from ...estimator_outputs import is_gap
from .spellings import MISSING, tidy

Kind = Literal["table", "sparse", "documents", "kernel", "other"]
NUMERIC = "biuf"  # NumPy's codes for booleans, integers and floats


@dataclass(frozen=True)
class Column:
    """Floats with NaN for gaps if its dtype is "number" or "date", and otherwise objects."""

    name: Any
    values: np.ndarray
    dtype: Literal["number", "date", "text", "category"]

    @cached_property
    def texts(self) -> tuple[list[str], np.ndarray]:
        """The distinct values as tidy text, and each row's index among them."""
        seen: dict[str, int] = {}
        rows = [seen.setdefault(_as_text(value), len(seen)) for value in self.values.tolist()]
        return [tidy(text) for text in seen], np.array(rows, dtype=int)


class Table:
    """A frame or an array, read column by column."""

    def __init__(self, X: Any) -> None:
        names = column_names(X)
        self.source: Any = X if names is not None else _as_matrix(X)
        self.has_names = names is not None
        self.names = list(range(self.source.shape[1])) if names is None else names
        self.rows = count_rows(self.source)
        self.floats = self._as_floats()  # the whole table if it is plainly numeric, else None

    def column(self, position: int) -> Column:
        name = self.names[position]
        if self.floats is not None:
            return Column(name, self.floats[:, position], "number")
        if not self.has_names:
            return _from_array(name, self.source[:, position])
        if not _is_pandas(self.source):
            return _from_series(name, nw.from_native(self.source)[:, position])
        series = self.source.iloc[:, position]
        if isinstance(series.dtype, np.dtype):
            return _from_array(name, series.to_numpy())
        return _from_series(name, nw.from_native(series, series_only=True))

    def _as_floats(self) -> np.ndarray | None:
        X = self.source
        if not self.has_names:
            return X.astype(float, copy=False) if X.dtype.kind in NUMERIC else None
        if _is_pandas(X):
            plain = all(isinstance(t, np.dtype) and t.kind in NUMERIC for t in set(X.dtypes))
            return X.to_numpy(float) if plain else None
        frame = nw.from_native(X)
        plain = all(t.is_float() or t.is_integer() for t in frame.schema.values())
        return frame.to_numpy().astype(float) if plain else None


def is_frame(X: Any) -> bool:
    return not isinstance(X, np.ndarray) and nw.dependencies.is_into_dataframe(X)


def column_names(X: Any) -> list[Any] | None:
    if not is_frame(X):
        return None
    return X.columns.tolist() if _is_pandas(X) else nw.from_native(X).columns


def kind_of(X: Any) -> Kind:
    if sparse.issparse(X):
        return "sparse"
    if is_frame(X):
        return "table"
    if isinstance(X, Mapping):
        return "other"
    try:
        array = _as_array(X)
    except (TypeError, ValueError, RuntimeError):  # rows of different shapes, or on a GPU
        return "other"
    if array.ndim != 1 or array.dtype.kind not in "OUS":
        return "table" if array.ndim else "other"
    cells = [cell for cell in array.tolist() if not is_gap(cell)]
    if all(isinstance(cell, str | bytes) for cell in cells):
        return "documents"
    return "other" if any(_is_container(cell) for cell in cells) else "table"


def documents(X: Any) -> list[str | bytes]:
    return [cell if isinstance(cell, str | bytes) else MISSING for cell in _as_array(X).ravel()]


def count_rows(X: Any) -> int:
    if getattr(X, "shape", ()):
        return X.shape[0]
    if isinstance(X, Mapping) and X:
        return count_rows(next(iter(X.values())))
    return len(X) if hasattr(X, "__len__") else len(np.asarray(X))


def take_rows(X: Any, rows: np.ndarray) -> Any:
    if isinstance(X, Mapping):
        return X[rows] if hasattr(X, "shape") else {k: take_rows(v, rows) for k, v in X.items()}
    if sparse.issparse(X) and X.format not in ("csr", "csc"):
        return X.tocsr()[rows]
    if is_frame(X) and not _is_pandas(X):
        return nw.from_native(X)[rows].to_native()
    return _safe_indexing(X, rows)


def take_columns(X: Any, positions: Any) -> Any:
    if _is_pandas(X):
        return X.iloc[:, positions]
    if is_frame(X):
        return nw.from_native(X)[:, positions].to_native()
    return (X.tocsr() if sparse.issparse(X) else np.asarray(X))[:, positions]


def with_empty_columns(X: Any, names: list[Any], order: list[Any]) -> Any:
    """A frame with these further columns, which hold only gaps, and all its columns in `order`."""
    if _is_pandas(X):
        return X.reindex(columns=order)
    empty = [nw.lit(None, nw.Float64()).alias(name) for name in names]
    return nw.from_native(X).with_columns(empty).select(order).to_native()


def is_flat_row(X: Any, width: int | None) -> bool:
    """Whether X is one row of a table of this width, without the dimension of the rows."""
    flat = isinstance(X, list | tuple) or getattr(X, "ndim", len(getattr(X, "shape", ()))) == 1
    if not flat or sparse.issparse(X) or len(X) != width or width == 1:
        return False
    return not any(map(_is_container, X))


def cells(X: Any, position: int) -> Any:
    """One column with its values as they are: a list from a frame, and otherwise an array."""
    if _is_pandas(X):
        return X.iloc[:, position].tolist()
    return nw.from_native(X)[:, position].to_list() if is_frame(X) else np.asarray(X)[:, position]


def shuffle_column(X: Any, position: int, order: np.ndarray) -> Any:
    """A copy of a table with one column's values in another order."""
    if _is_pandas(X):
        X = X.copy()
        X.isetitem(position, X.iloc[order, position].set_axis(X.index))
        return X
    if is_frame(X):
        frame = nw.from_native(X)
        return frame.with_columns(frame[:, position][order]).to_native()
    array = _as_array(X)
    matrix = _as_matrix(array).copy()
    matrix[:, position] = matrix[order, position]
    shuffled = matrix.reshape(array.shape)
    return shuffled.tolist() if isinstance(X, list) else shuffled


def _is_pandas(X: Any) -> bool:
    """pandas is read directly: that is faster, and narwhals refuses repeated names."""
    return nw.dependencies.is_pandas_dataframe(X)


def _is_container(cell: Any) -> bool:
    return hasattr(cell, "__len__") and not isinstance(cell, str | bytes)


def _as_array(X: Any) -> np.ndarray:
    # Not as strings, where each document would take the room of the longest.
    return np.asarray(X) if hasattr(X, "__array__") else np.array(X, dtype=object)


def _as_matrix(X: Any) -> np.ndarray:
    array = X.toarray() if sparse.issparse(X) else _as_array(X)
    return array if array.ndim == 2 else array.reshape(len(array), -1)


def _as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _from_series(name: Any, series: Any) -> Column:
    dtype = series.dtype
    if dtype in (nw.Datetime, nw.Date):
        return Column(name, series.dt.timestamp("ms").cast(nw.Float64).to_numpy(), "date")
    if dtype == nw.Duration:
        return Column(name, series.dt.total_milliseconds().cast(nw.Float64).to_numpy(), "number")
    if dtype.is_numeric() or dtype == nw.Boolean:
        return Column(name, series.cast(nw.Float64).to_numpy(), "number")
    values = np.fromiter(series.to_list(), dtype=object, count=len(series))
    if dtype in (nw.Categorical, nw.Enum):
        return Column(name, values, "category")
    return _from_array(name, values)


def _from_array(name: Any, values: np.ndarray) -> Column:
    code = values.dtype.kind
    if code in NUMERIC:
        return Column(name, values.astype(float), "number")
    if code in "mM":
        milliseconds = values.astype(f"{code}8[ms]").astype(float)
        milliseconds[np.isnat(values)] = np.nan
        return Column(name, milliseconds, "date" if code == "M" else "number")
    types = set(map(type, values)) - {type(None)}
    if all(issubclass(each, Real | Decimal | np.bool_) for each in types):
        with suppress(OverflowError):
            return Column(name, values.astype(float), "number")
    if any(issubclass(each, timedelta) for each in types):
        seconds = [v.total_seconds() if isinstance(v, timedelta) else np.nan for v in values]
        return Column(name, 1000 * np.array(seconds), "number")
    return Column(name, values, "text")
