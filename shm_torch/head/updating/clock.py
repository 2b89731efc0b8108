"""Times: as the caller gives them, and as a fit remembers them."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import expand
from ..rows.arrangement import Data

LEAST_STEPS = 64  # a fit with fewer distinct times counts as spanning so many


def as_times(time: Any, weight: Tensor) -> tuple[Tensor, str]:
    """Numbers for the rows with weights (..., N), and whether they were "numbers" or "dates". Dates
    become days."""
    values, kind = (time.detach(), "numbers") if isinstance(time, Tensor) else _from_array(time)
    if values.ndim == 0:
        values = values.expand(weight.shape[-1])
    values = expand("time", values.to(weight), weight.shape)
    for place in (~values.isfinite() & (weight > 0)).nonzero()[:1].tolist():
        raise ValueError(f"time has a gap at row {place[-1]}. Give every row a time, or drop it.")
    return values, kind


def _from_array(time: Any) -> tuple[Tensor, str]:
    values = np.asarray(time)
    try:
        if values.dtype.kind == "O":
            values = np.array([_plain(each) for each in values.flat]).reshape(values.shape)
        if values.dtype.kind in "US":
            if any(each.isdigit() for each in values.astype(str).flat):  # NumPy would read years
                raise ValueError
            values = values.astype("datetime64[us]")
        if values.dtype.kind not in "Mm":
            return torch.from_numpy(values.astype(np.float64)), "numbers"
        since = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
        return torch.from_numpy(np.asarray(since / np.timedelta64(1, "D"))), "dates"
    except (TypeError, ValueError):
        raise ValueError(
            f"time must hold numbers or dates, but starts with {values.flat[0]!r}. Convert it, as "
            "with pandas.to_datetime."
        ) from None


def _plain(value: Any) -> Any:
    """A number, text or a NumPy date, in UTC if it has a zone."""
    value = value.to_timestamp() if hasattr(value, "to_timestamp") else value
    if not isinstance(value, datetime.date):
        return value
    if value != value:
        return np.datetime64("NaT")
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value, "us")


@dataclass
class Clock:
    """Half-lives are measured in spans of the fit. Without times, each row is one step."""

    SAVED_AS = ("now", "span", "rows", "weight")

    now: Tensor  # (1,), as are the others: the latest time so far
    span: Tensor  # of the fit's times. If they were all the same it is 0, until an update sets it.
    rows: Tensor  # of the fit
    weight: Tensor  # their mean

    @classmethod
    def of(cls, data: Data) -> "Clock":
        present = data.weight > 0
        rows, weight = present.sum().double()[None], data.weight[present].mean()[None]
        if data.time is None:
            return cls(rows, rows, rows, weight)
        times = data.time[present].unique()
        span = (times[-1:] - times[0]) * max(1, LEAST_STEPS / max(1, len(times) - 1))
        return cls(times[-1:], span, rows, weight)
