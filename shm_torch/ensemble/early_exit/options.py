"""Check `early_exit` and `costs`."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from ...head import SHMHead
from ..heads import AUTO
from ..models.pool import GATE
from .plan import Plan


def check_options(promise: Any, costs: Any, names: list[str], head: Any, gate: Any) -> None:
    if promise is None:
        if costs is not None:
            raise ValueError("costs only serve early exit. Pass early_exit too, such as 0.005.")
        return
    if not _is_number(promise) or not 0 < promise < 1:
        raise ValueError(
            "early_exit is the share of labels that may differ from the full ensemble's: above 0 "
            f"and below 1, such as 0.005, or None to run every model. It is {promise!r}."
        )
    if not isinstance(head, SHMHead):
        raise ValueError(f"early_exit needs the calibrated classes of {AUTO}. Leave it out.")
    known = {*names, GATE} if callable(gate) else set(names)
    if costs is not None and not (
        isinstance(costs, Mapping)
        and set(names) <= set(costs) <= known
        and all(_is_number(cost) and 0 <= cost < math.inf for cost in costs.values())
        and any(costs[name] for name in names)
    ):
        optional = f", and may give one for {GATE!r}" if callable(gate) else ""
        raise ValueError(
            f"costs must be a dict with a finite number for each of {names}, none negative and "
            f"not all 0{optional}. It is {costs!r}. Leave it out to have the fit time the models."
        )


def require_plan(plan: Plan | None, promise: Any) -> None:
    fitted = None if plan is None else plan.promise
    if promise is not None and not (_is_number(promise) and float(promise) == fitted):
        raise ValueError(
            f"early_exit is {promise!r}, but the ensemble was fitted with early_exit={fitted}. Fit "
            "again, or set ensemble.early_exit to that value. None runs every model."
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
