"""Data frames of pandas, polars and the like, and the numbers in them."""

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class NumericFrame:
    """A frame, beside its numeric and bool columns as a tensor."""

    frame: Any
    numbers: Tensor  # (N, len(columns)), NaN where a value is missing
    columns: list[str]

    @property
    def all_numeric(self) -> bool:
        return len(self.columns) == self.frame.shape[1]

    def take(self, rows: Any) -> "NumericFrame":
        return NumericFrame(take_frame_rows(self.frame, rows), self.numbers[rows], self.columns)

    def split(self, names: list[str]) -> tuple["NumericFrame", dict[str, Any]]:
        """The frame without some columns that are not among its numbers, and those that it had."""
        frame = nw.from_native(self.frame)
        found = {name: frame[name].to_native() for name in names if name in frame.columns}
        rest = frame.drop(list(found)).to_native() if found else self.frame
        return NumericFrame(rest, self.numbers, self.columns), found

    def others(self) -> dict[str, list[Any]]:
        """The columns that are not among its numbers."""
        frame = nw.from_native(self.frame)
        names = [name for name in frame.columns if str(name) not in self.columns]
        return {name: frame.get_column(name).to_list() for name in names}


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and nw.dependencies.is_into_dataframe(value)


def is_series(value: Any) -> bool:
    return nw.dependencies.is_into_series(value)


def take_frame_rows(native: Any, rows: Any) -> Any:
    return nw.from_native(native)[rows].to_native()


def in_order(names: list[Any], order: list[str] | None) -> list[Any]:
    """Those that the fit had in its order, and then the others."""
    if order is None:
        return names
    given = {str(name): name for name in names}
    known = [given[name] for name in order if name in given]
    taken = set(known)
    return known + [name for name in names if name not in taken]


def arrange_frame(native: Any, without: str, order: list[str] | None) -> Any:
    """The frame with its columns `in_order`, as a model may read them by position."""
    frame = nw.from_native(native, eager_only=True)
    position = {name: index for index, name in enumerate(frame.columns)}
    names = in_order([name for name in position if name != without], order)
    return native if names == list(position) else frame[:, [position[n] for n in names]].to_native()


def read_column(native: Any) -> Any:
    """Ids or times as an array, or with gaps as a list that has None for each. Whole floats
    become integers, since pandas stores integers as floats once there is a gap."""
    column = nw.from_native(native, series_only=True)
    gaps = column.is_null().to_numpy()
    values = column.filter(~column.is_null()).to_numpy() if gaps.any() else column.to_numpy()
    if values.dtype.kind == "f":
        gaps = gaps.copy()
        gaps[~gaps] = np.isnan(values)  # polars keeps NaN apart from null
        values = values[~np.isnan(values)]
        exact = 2.0 ** (np.finfo(values.dtype).nmant + 1)
        if (np.abs(values) < exact).all() and (values % 1 == 0).all():
            values = values.astype(np.int64)
    if not gaps.any():
        return values
    present = iter(values.tolist())
    return [None if gap else next(present) for gap in gaps]


def read_frame(native: Any, aside: list[str], columns: list[str] | None) -> NumericFrame:
    """The numbers come from `columns`, by default from all numeric ones but those `aside`."""
    kept = nw.from_native(native, eager_only=True)
    frame = nw.from_native(_dense(kept.to_native(), columns), eager_only=True)
    position = {str(name): index for index, name in enumerate(frame.columns)}
    dtypes = dict(zip(position, frame.schema.dtypes(), strict=True))
    if columns is None:
        columns = [name for name, kind in dtypes.items() if kind.is_numeric() or kind == nw.Boolean]
        columns = [name for name in columns if name not in aside]
    if missing := [name for name in columns if name not in position]:
        raise ValueError(f"The frame lacks {missing[:10]}. Pass the columns that the fit had.")
    if not columns:
        return NumericFrame(kept.to_native(), torch.from_numpy(np.empty((len(frame), 0))), [])
    dtype = nw.Float32 if all(dtypes[name] == nw.Float32 for name in columns) else nw.Float64
    numbers = frame[:, [position[name] for name in columns]].select(nw.all().cast(dtype))
    return NumericFrame(kept.to_native(), torch.from_numpy(np.array(numbers.to_numpy())), columns)


def _dense(native: Any, wanted: list[str] | None) -> Any:
    """Narwhals does not see the numbers in pandas' sparse columns."""
    if not nw.dependencies.is_pandas_dataframe(native):
        return native
    sparse = [name for name, kind in native.dtypes.items() if hasattr(kind, "fill_value")]
    if wanted is not None:
        names = set(wanted)
        sparse = [name for name in sparse if str(name) in names]
    if not sparse:
        return native
    dense = {name: native[name].sparse.to_dense() for name in sparse}
    return type(native)({name: dense.get(name, column) for name, column in native.items()})
