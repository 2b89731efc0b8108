"""Records as named tensors, and back.

A record's `SAVED_AS` has a key for each of its fields, in order. Saved states hold these keys, so
they never change, whatever the fields are called.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

State = Mapping[str, Tensor]


def flatten(record: Any, prefix: str) -> dict[str, Tensor]:
    """The tensors of a record, which may be None."""
    if record is None:
        return {}
    pairs = zip(record.SAVED_AS, vars(record).values(), strict=True)
    return {prefix + key: tensor for key, tensor in pairs if tensor is not None}


def restore(kind: Any, state: State, prefix: str) -> Any:
    """A record, or None if the state has none under this prefix."""
    if prefix + kind.SAVED_AS[0] not in state:
        return None
    return kind(*[state.get(prefix + key) for key in kind.SAVED_AS])


def stack_fits(states: Sequence[State], shape: Sequence[int]) -> dict[str, Tensor]:
    """One state for the fits along leading dimensions. Zeros make up for what one lacks."""
    stacked = {}
    for name in sorted({name for state in states for name in state}):
        parts = {fit: state[name] for fit, state in enumerate(states) if name in state}
        sizes = [max(each) for each in zip(*(part.shape for part in parts.values()), strict=True)]
        whole = next(iter(parts.values())).new_zeros(len(states), *sizes)
        for fit, part in parts.items():
            whole[fit][tuple(slice(size) for size in part.shape)] = part
        stacked[name] = whole.reshape(*shape, *sizes)
    return stacked
