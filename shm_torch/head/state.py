"""A fit as named tensors, and back. Saved states hold these names, so they never change."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

from torch import Tensor

from .features import Gates, Whitening
from .fit import Fit
from .geometry import Geometry
from .planes import Planes
from .scale import Reading

State = Mapping[str, Tensor]


def to_tensors(reading: Reading, fit: Fit) -> dict[str, Tensor]:
    tensors = {"unit": fit.unit, "pools": fit.pools, "rare": fit.rare}
    tensors |= _flatten(reading, "score_") | _flatten(fit.planes, "") | _flatten(fit.gates, "")
    return tensors | _flatten(fit.fallback, "fallback_")


def from_tensors(state: State, kinds: Sequence[str], softmax: bool) -> tuple[Reading, Fit]:
    reading = Reading(kinds, softmax, state["score_centre"], state["score_gain"])
    gates = Gates(
        confidence=_record(Whitening, state, "confidence_"),
        paper=_record(Whitening, state, "paper_"),
        geometry=_record(Geometry, state, "geometry_"),
        linear=_record(Whitening, state, "linear_"),
        landmarks=state.get("landmarks"),
        rbf=_record(Whitening, state, "rbf_"),
    )
    planes, fallback = _record(Planes, state, ""), _record(Planes, state, "fallback_")
    return reading, Fit(state["unit"], state["pools"], gates, planes, state["rare"], fallback)


def stack_tasks(states: Sequence[State], shape: Sequence[int]) -> dict[str, Tensor]:
    """One state for all tasks. Zeros make up for a task's fewer landmarks or missing fallback."""
    stacked = {}
    for name in sorted({name for state in states for name in state}):
        parts = {task: state[name] for task, state in enumerate(states) if name in state}
        sizes = [max(each) for each in zip(*(part.shape for part in parts.values()), strict=True)]
        whole = next(iter(parts.values())).new_zeros(len(states), *sizes)
        for task, part in parts.items():
            whole[task][tuple(slice(size) for size in part.shape)] = part
        stacked[name] = whole.reshape(*shape, *sizes)
    return stacked


def _flatten(record: Any, prefix: str) -> dict[str, Tensor]:
    tensors = {}
    for name, value in vars(record).items() if record is not None else ():
        if isinstance(value, Tensor):
            tensors[prefix + name] = value
        elif is_dataclass(value):
            tensors |= _flatten(value, f"{prefix}{name}_")
    return tensors


_FIELDS: dict[type, list[str]] = {
    kind: [field.name for field in fields(kind)] for kind in (Whitening, Geometry, Planes)
}


def _record(kind: type, state: State, prefix: str) -> Any:
    names = _FIELDS[kind]
    if prefix + names[0] not in state:
        return None
    return kind(*[state.get(prefix + name) for name in names])
