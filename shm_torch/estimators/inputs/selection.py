"""Resolve `gate_features` to the positions of columns."""

from numbers import Integral
from typing import Any

import numpy as np


def select(gate_features: Any, names: list[Any]) -> list[int]:
    try:
        return positions_of(gate_features, names)
    except (ValueError, IndexError, TypeError) as error:
        raise misfit(gate_features, str(error)) from error


def positions_of(chosen: Any, names: list[Any]) -> list[int]:
    """From names, positions, a slice of either, or a mask. An integer is always a position."""
    everything = np.arange(len(names))

    def position(key: Any) -> int:
        if isinstance(key, Integral):
            return int(everything[key])
        if key not in names:
            raise ValueError(f"it has no column {key!r}")
        return names.index(key)

    if isinstance(chosen, slice):
        start, stop = chosen.start, chosen.stop
        start = position(start) if isinstance(start, str) else start
        stop = position(stop) + 1 if isinstance(stop, str) else stop  # a name is included
        return everything[start : stop : chosen.step].tolist()
    keys = [chosen] if isinstance(chosen, str | Integral) else list(chosen)
    if keys and all(isinstance(key, bool | np.bool_) for key in keys):
        return everything[np.array(keys)].tolist()
    return list(dict.fromkeys(position(key) for key in keys))


def misfit(gate_features: Any, reason: str) -> ValueError:
    return ValueError(
        f"gate_features={gate_features!r} does not fit X: {reason}. Pass column names or "
        "positions, or a transformer."
    )
