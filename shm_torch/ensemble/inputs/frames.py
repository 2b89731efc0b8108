"""Data frames of pandas, polars and the like, and the numbers in them."""

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Table:
    """A frame, beside its numeric and bool columns as a tensor."""

    frame: Any
    numbers: Tensor  # (N, len(columns)), NaN where a value is missing
    columns: list[str]

    @property
    def all_numeric(self) -> bool:
        return len(self.columns) == self.frame.shape[1]

    def take(self, rows: Any) -> "Table":
        return Table(take_frame_rows(self.frame, rows), self.numbers[rows], self.columns)

    def split(self, name: str) -> tuple["Table", Any]:
        """The table without a column that is not among its numbers, and that column or None."""
        frame = nw.from_native(self.frame)
        if name not in frame.columns:
            return self, None
        rest = Table(frame.drop(name).to_native(), self.numbers, self.columns)
        return rest, frame[name].to_numpy()

    def others(self) -> dict[str, list[Any]]:
        """The columns that are not among its numbers."""
        frame = nw.from_native(self.frame)
        names = [name for name in frame.columns if str(name) not in self.columns]
        return {name: frame.get_column(name).to_list() for name in names}


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and nw.dependencies.is_into_dataframe(value)


def take_frame_rows(native: Any, rows: Any) -> Any:
    return nw.from_native(native)[rows].to_native()


def read_frame(native: Any, without: str, aside: str | None, columns: list[str] | None) -> Table:
    """Drop the column `without`. The numbers come from `columns`, by default from all numeric ones
    but `aside`."""
    kept = nw.from_native(native, eager_only=True)
    if without in kept.columns:
        kept = kept.drop(without)
    frame = nw.from_native(_dense(kept.to_native(), columns), eager_only=True)
    position = {str(name): index for index, name in enumerate(frame.columns)}
    dtypes = dict(zip(position, frame.schema.dtypes(), strict=True))
    if columns is None:
        columns = [name for name, kind in dtypes.items() if kind.is_numeric() or kind == nw.Boolean]
        columns = [name for name in columns if name != aside]
    if missing := [name for name in columns if name not in position]:
        raise ValueError(f"The frame lacks {missing[:10]}. Pass the columns that the fit had.")
    if not columns:
        return Table(kept.to_native(), torch.from_numpy(np.empty((len(frame), 0))), [])
    dtype = nw.Float32 if all(dtypes[name] == nw.Float32 for name in columns) else nw.Float64
    numbers = frame[:, [position[name] for name in columns]].select(nw.all().cast(dtype))
    return Table(kept.to_native(), torch.from_numpy(np.array(numbers.to_numpy())), columns)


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
