"""All tasks' rows as one batch of chunks, each of which holds L rows of one task.

A long task takes several chunks, so padding at most doubles the rows, however unequal the tasks.
Every task poses P problems on the same rows, as the folds of a cross-validation do.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .terms import Terms


class Batch(NamedTuple):
    shared: Tensor  # (C, 1, K, L)
    outputs: Tensor  # (C, S, K L)
    directions: Tensor  # (C, F, L)
    targets: Tensor  # (C, 1, K, L)
    weight: Tensor  # (C, P, 1, L)
    owner: Tensor | None  # (C,): each chunk's task, ascending. None if each task is one chunk.
    tasks: int

    @classmethod
    def of(cls, terms: Terms, targets: Tensor, weight: Tensor, real: Tensor) -> "Batch":
        """A task for each chunk of terms and targets (C, L, ...), weights (C, L, P), and a mask
        (C, L) of the rows that are no padding."""
        present = real[..., None]
        return cls(
            terms.shared.mT[:, None].contiguous(),
            (terms.outputs * present[..., None]).permute(0, 3, 2, 1).flatten(2).contiguous(),
            (terms.directions * present).mT.contiguous(),
            targets.mT[:, None].contiguous(),
            weight.mT[:, :, None].contiguous(),
            None,
            len(weight),
        )

    def reading(self, spread: Tensor) -> "Batch":
        """Without the directions for which `spread` (..., D) has no coefficients."""
        count = (spread.shape[-1] - self.outputs.shape[1]) // self.shared.shape[2]
        return self._replace(directions=self.directions[:, :count])

    def move(self, coefficients: Tensor) -> Tensor:
        """What coefficients (T, P, D) add to the values (C, P, K, L)."""
        own, count = self.to_chunks(coefficients), self.outputs.shape[1]
        offsets = own[..., count:].unflatten(-1, (self.directions.shape[1], -1)).mT
        moved = (offsets.flatten(1, 2) @ self.directions).unflatten(1, offsets.shape[1:3])
        return moved.flatten(2).baddbmm(own[..., :count], self.outputs).view_as(moved)

    def collect(self, pulls: Tensor) -> Tensor:
        """The transpose of `move`: from (C, P, K, L) to (T, P, D)."""
        offsets = (pulls.flatten(1, 2) @ self.directions.mT).unflatten(1, pulls.shape[1:3])
        slopes = pulls.flatten(2) @ self.outputs.mT
        return self.total(torch.cat([slopes, offsets.mT.flatten(2)], -1))

    def to_chunks(self, values: Tensor) -> Tensor:
        return values if self.owner is None else values.index_select(0, self.owner)

    def total(self, values: Tensor) -> Tensor:
        """Add up values (C, ...) by task."""
        if self.owner is None:
            return values
        return values.new_zeros(self.tasks, *values.shape[1:]).index_add_(0, self.owner, values)

    def largest(self, values: Tensor) -> Tensor:
        """The largest of values (C, P) >= 0, by task."""
        if self.owner is None:
            return values
        zeros = values.new_zeros(self.tasks, values.shape[1])
        return zeros.scatter_reduce_(0, self.owner[:, None].expand_as(values), values, "amax")


class Chunks(NamedTuple):
    """Where rows that come in any order go in a batch."""

    rows: Tensor  # (C, L): the row in each place, or any row where the place is padding
    real: Tensor  # (C, L) bool
    owner: Tensor  # (C,)
    tasks: int

    @classmethod
    def of(cls, task: Tensor, count: int) -> "Chunks":
        """For rows (N,) of the tasks 0 to count - 1."""
        sizes = task.new_zeros(count).index_add_(0, task, torch.ones_like(task))
        length = max(1, len(task) // count)
        chunks = (sizes + length - 1) // length
        owner = torch.arange(count, device=task.device).repeat_interleave(chunks)
        place = torch.arange(len(owner), device=task.device) - (chunks.cumsum(0) - chunks)[owner]
        rank = place[:, None] * length + torch.arange(length, device=task.device)
        real = rank < sizes[owner, None]
        position = (sizes.cumsum(0) - sizes)[owner, None] + rank * real
        return cls(task.argsort(stable=True)[position], real, owner, count)

    def batch(self, terms: Terms, targets: Tensor, weight: Tensor) -> Batch:
        """From rows (N, ...), with weights (N, P)."""
        padded = weight[self.rows] * self.real[..., None]
        batch = Batch.of(terms.at(self.rows), targets[self.rows], padded, self.real)
        return batch._replace(owner=self.owner, tasks=self.tasks)
