"""The column of X that says when each row's outcome became known."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .inputs.numbers import Spelling, as_numbers, read_again
from .inputs.tables import Column, Table
from .key_columns import KeyColumn


@dataclass(frozen=True)
class TimeColumn(KeyColumn):
    role = "time"
    if_absent = "An update needs it."

    spelling: Spelling | None = None

    def learn(self, X: Any) -> Self:
        """Settle whether it holds numbers or dates, and how text spells them."""
        found = as_numbers(self._read(X))
        if found is None:
            raise self._unreadable("holds neither numbers nor dates")
        if found.ambiguous is not None:
            raise self._unreadable(f"holds {found.ambiguous!r}, which can be read in two ways")
        return replace(self, spelling=found.spelling)

    def times(self, X: Any) -> np.ndarray:
        """Floats or dates, as the head takes them."""
        found = read_again(self._read(X), self.spelling or Spelling())
        if len(gaps := np.flatnonzero(~np.isfinite(found.values))):
            held = "date" if found.spelling.dates else "number"
            raise self._unreadable(f"has no {held} in {len(gaps)} rows, first in row {gaps[0]}")
        return found.values.astype("datetime64[ms]") if found.spelling.dates else found.values

    def _read(self, X: Any) -> Column:
        alone = self.alone(X)
        if hasattr(alone, "iloc") and str(alone.dtypes.iloc[0]).startswith("period"):
            alone = alone.iloc[:, 0].dt.to_timestamp().to_frame()
        return Table(alone).column(0)

    def _unreadable(self, fault: str) -> ValueError:
        return ValueError(
            f"Time column {self.label!r} {fault}. Give every row a number or every row a date, "
            "as pandas.to_datetime does, and keep to that in updates."
        )
