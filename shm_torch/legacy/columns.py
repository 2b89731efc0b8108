"""How format 1 estimators encode one column as numbers."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

MAX_CATEGORIES = 16
MIN_CATEGORY_ROWS = 5  # IDs and free text have no value this common, and so drop out

Code = dict[str, Any]  # plain data, so that pickles name no class of this module


@dataclass(frozen=True)
class RawColumn:
    name: Any
    values: np.ndarray
    categorical: bool = False  # by its dtype, even if its values are numbers

    def numbers(self) -> np.ndarray:
        """The values as floats, with NaN for the missing ones."""
        values = self.values
        if values.dtype.kind in "mM":
            unit = "datetime64[ms]" if values.dtype.kind == "M" else "timedelta64[ms]"
            return np.where(np.isnat(values), np.nan, values.astype(unit).astype(float))
        try:
            with suppress(TypeError):  # pandas' NA is no float
                return values.astype(float)
            return np.array([np.nan if _is_missing(value) else float(value) for value in values])
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"Column {self.name!r} must hold numbers, but: {error}.") from error

    def keys(self) -> np.ndarray:
        """The values as text that is the same for 1 and 1.0, and for all kinds of missing."""
        keys = ("" if _is_missing(v) else str(v).removesuffix(".0")[:200] for v in self.values)
        return np.fromiter(keys, dtype=object, count=len(self.values))


def _is_missing(value: Any) -> bool:
    return value is None or str(value) in ("nan", "<NA>", "NaT")


def from_series(native: Any) -> RawColumn:
    series = nw.from_native(native, series_only=True)
    dtype = series.dtype
    if dtype in (nw.Datetime, nw.Date):
        series = series.dt.timestamp("ms")
    elif dtype == nw.Duration:
        series = series.dt.total_milliseconds()
    elif not (dtype.is_numeric() or dtype == nw.Boolean):
        values = np.fromiter(series.to_list(), dtype=object, count=len(series))
        return RawColumn(series.name, values, categorical=dtype != nw.Object)
    return RawColumn(series.name, series.cast(nw.Float64).to_numpy())


def learn_code(column: RawColumn) -> Code:
    """How to encode the column. An empty code drops it."""
    if not column.categorical:
        with suppress(TypeError, ValueError):
            return _number_code(column.numbers())
    counts, rows = Counter(column.keys()).most_common(MAX_CATEGORIES), len(column.values)
    categories = [key for key, count in counts if MIN_CATEGORY_ROWS <= count < rows]
    return {"categories": categories} if categories else {}


def _number_code(values: np.ndarray) -> Code:
    known = values[np.isfinite(values)]
    flag = len(values) - len(known) >= MIN_CATEGORY_ROWS
    if len(known) == 0 or (np.ptp(known) == 0 and not flag) or _is_id(known):
        return {}
    return {"fill": np.median(known), "low": known.min(), "high": known.max(), "flag": flag}


def _is_id(values: np.ndarray) -> bool:
    """Distinct integers that nearly fill their range: a counter, perhaps shuffled or sampled."""
    if len(values) < 30 or np.ptp(values) > 4 * len(values) or (values % 1).any():
        return False
    return len(np.unique(values)) == len(values)


def encode(column: RawColumn, code: Code) -> np.ndarray:
    """(N, columns). An unseen category is all zeros, and a number stays in the range it had."""
    if not code:
        return np.empty((len(column.values), 0))
    if "categories" in code:
        return (column.keys()[:, None] == np.array(code["categories"], dtype=object)).astype(float)
    values = column.numbers()
    missing = ~np.isfinite(values)
    filled = np.where(missing, code["fill"], values).clip(code["low"], code["high"])
    return np.column_stack([filled, missing][: 1 + code["flag"]])
