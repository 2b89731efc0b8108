"""All tasks' rows as one batch of chunks, each of which holds L rows of one task.

A long task takes several chunks, so padding at most doubles the rows, however unequal the tasks.
Every task poses P problems on the same rows, as the folds of a cross-validation do.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..linear.losses import Loss
from ..linear.solver import Descent, Design, LinearModel
from .terms import Terms


class TaskBatch(NamedTuple):
    shared: Tensor  # (C, 1, K, L)
    outputs: Tensor  # (C, S, K L)
    directions: Tensor  # (C, F, L)
    targets: Tensor  # (C, 1, K, L)
    weight: Tensor  # (C, P, 1, L)
    owner: Tensor | None  # (C,): each chunk's task, ascending. None if each task is one chunk.
    tasks: int

    @classmethod
    def of(cls, terms: Terms, targets: Tensor, weight: Tensor, real: Tensor) -> "TaskBatch":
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

    def model(self, loss: Loss, prior_sd: Tensor, prior: Tensor | float = 0.0) -> LinearModel:
        """Its coefficients are the effects over `prior_sd` (..., D), which may leave out the last
        directions."""
        count = (prior_sd.shape[-1] - self.outputs.shape[1]) // self.shared.shape[2]
        design = TaskDesign(
            self.outputs, self.directions[:, :count], prior_sd, self.owner, self.tasks
        )
        penalty = self.weight.new_ones(())
        return LinearModel(design, loss, self.targets, self.weight, self.shared, penalty, prior)


@dataclass(frozen=True)
class TaskDesign(Design):
    """From coefficients (T, P, D) to values (C, P, K, L)."""

    outputs: Tensor
    directions: Tensor
    prior_sd: Tensor
    owner: Tensor | None
    tasks: int

    def apply(self, coefficients: Tensor) -> Tensor:
        own, count = self._to_chunks(self.prior_sd * coefficients), self.outputs.shape[1]
        offsets = own[..., count:].unflatten(-1, (self.directions.shape[1], -1)).mT
        moved = (offsets.flatten(1, 2) @ self.directions).unflatten(1, offsets.shape[1:3])
        return moved.flatten(2).baddbmm(own[..., :count], self.outputs).view_as(moved)

    def adjoint(self, values: Tensor) -> Tensor:
        offsets = (values.flatten(1, 2) @ self.directions.mT).unflatten(1, values.shape[1:3])
        slopes = values.flatten(2) @ self.outputs.mT
        return self.prior_sd * self._by_task(torch.cat([slopes, offsets.mT.flatten(2)], -1))

    def descent(self, model: LinearModel, curvature: Tensor) -> Descent:
        """By the Hessian's diagonal. A full one would grow with the square of the classes."""
        squares = TaskDesign(
            self.outputs.square(),
            self.directions.square(),
            self.prior_sd.square(),
            self.owner,
            self.tasks,
        )
        diagonal = 1 + squares.adjoint(model.weight * model.loss.hessian_diagonal(curvature))
        return lambda gradient, _: -gradient / diagonal

    def total(self, values: Tensor) -> Tensor:
        return self._by_task(super().total(values))

    def spread(self, each: Tensor) -> Tensor:
        return self._to_chunks(each)[..., None]

    def _to_chunks(self, values: Tensor) -> Tensor:
        return values if self.owner is None else values.index_select(0, self.owner)

    def _by_task(self, values: Tensor) -> Tensor:
        if self.owner is None:
            return values
        return values.new_zeros(self.tasks, *values.shape[1:]).index_add_(0, self.owner, values)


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

    def batch(self, terms: Terms, targets: Tensor, weight: Tensor) -> TaskBatch:
        """From rows (N, ...), with weights (N, P)."""
        padded = weight[self.rows] * self.real[..., None]
        batch = TaskBatch.of(terms.at(self.rows), targets[self.rows], padded, self.real)
        return batch._replace(owner=self.owner, tasks=self.tasks)
