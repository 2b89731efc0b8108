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
        return Table(nw.from_native(self.frame)[rows].to_native(), self.numbers[rows], self.columns)


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and nw.dependencies.is_into_dataframe(value)


def read_frame(native: Any, without: str, columns: list[str] | None) -> Table:
    """Drop the column `without`. The numbers come from `columns`, by default all numeric ones."""
    frame = nw.from_native(native, eager_only=True)
    if without in frame.columns:
        frame = frame.drop(without)
    position = {str(name): index for index, name in enumerate(frame.columns)}
    dtypes = dict(zip(position, frame.schema.dtypes(), strict=True))
    if columns is None:
        columns = [name for name, kind in dtypes.items() if kind.is_numeric() or kind == nw.Boolean]
    if missing := [name for name in columns if name not in position]:
        raise ValueError(f"The frame lacks {missing[:10]}. Pass the columns that the fit had.")
    if not columns:
        return Table(frame.to_native(), torch.from_numpy(np.empty((len(frame), 0))), [])
    dtype = nw.Float32 if all(dtypes[name] == nw.Float32 for name in columns) else nw.Float64
    numbers = frame[:, [position[name] for name in columns]].select(nw.all().cast(dtype))
    return Table(frame.to_native(), torch.from_numpy(np.array(numbers.to_numpy())), columns)
