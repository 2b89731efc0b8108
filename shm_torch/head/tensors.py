"""Records as named tensors, and back. Saved states hold these names, so they never change."""

from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any

from torch import Tensor

State = Mapping[str, Tensor]


def flatten(record: Any, prefix: str) -> dict[str, Tensor]:
    """The tensors of a dataclass, and of those inside it."""
    tensors = {}
    for name, value in vars(record).items() if record is not None else ():
        if isinstance(value, Tensor):
            tensors[prefix + name] = value
        elif is_dataclass(value):
            tensors |= flatten(value, f"{prefix}{name}_")
    return tensors


def restore(kind: Any, state: State, prefix: str) -> Any:
    """A dataclass of tensors, or None if the state has none under this prefix."""
    names = kind.__match_args__  # unlike `fields`, this can be traced
    if prefix + names[0] not in state:
        return None
    return kind(*[state.get(prefix + name) for name in names])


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
