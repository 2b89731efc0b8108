"""Dataclasses whose tensors all lead with the task dimension."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor


class Batch:
    """Indexing and casting for a dataclass of tensors and other batches."""

    def map(self: Any, function: Callable[..., Tensor], *others: Any) -> Any:
        """Apply `function` to each tensor, together with its counterparts in `others`."""
        fields = dict(vars(self))
        for name, value in fields.items():
            counterparts = [getattr(other, name) for other in others] if others else ()
            if isinstance(value, Tensor):
                fields[name] = function(value, *counterparts)
            elif isinstance(value, Batch):
                fields[name] = value.map(function, *counterparts)
        return type(self)(**fields)

    def select(self, tasks: Tensor) -> Self:
        """`tasks` are distinct indices in ascending order."""
        return self.map(lambda t: t if len(t) == len(tasks) else t.index_select(0, tasks))

    def update(self, tasks: Tensor, part: Self) -> Self:
        """The inverse of `select`: a copy with `part` in the place of `tasks`."""
        return self.map(lambda t, p: p if len(t) == len(p) else t.index_copy(0, tasks, p), part)

    def where(self, keep: Tensor, other: Self) -> Self:
        return self.map(lambda t, o: t.where(keep.view(-1, *[1] * (t.ndim - 1)), o), other)

    def to(self, dtype: torch.dtype) -> Self:
        return self.map(lambda t: t.to(dtype) if t.is_floating_point() else t)


def marked(mask: Tensor, count: int) -> Tensor:
    """The indices of the `count` marked tasks, with no host sync."""
    return mask.argsort(descending=True, stable=True)[:count]
