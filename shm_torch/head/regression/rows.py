"""The rows of a regression as its fit reads them: in standard units, with their weights."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..error_scale import weight_in_own_units
from ..linear.losses import NumberLoss
from ..metadata import Metadata
from ..rows.arrangement import Data
from ..rows.folds import Folds
from ..search.blend import Objective
from ..statistics import effective_count, sum_by, weighted_mean, weighted_quantile
from .units import Outputs, PredictionReader

LEAST_NOISE = 1e-6  # in standard units; it keeps equal models apart where they are perfect
FAR_APART = 4.0  # times the variance within tasks; beyond it, that between them hides all else
SCALED_LEVELS = 2.0  # rows get no own units if levels in those leave so many times the variance


@dataclass(frozen=True)
class NumberRows:
    metadata: Metadata
    reader: PredictionReader
    outputs: Outputs
    targets: Tensor  # (N, K)
    weight: Tensor  # (N,), with a mean of 1: for the errors in each row's own unit
    given_weight: Tensor  # (N,): the caller's
    levelled: bool  # whether the tasks' levels lie far apart, and were taken off the targets

    @classmethod
    def read(cls, data: Data, metadata: Metadata, seed: int) -> "NumberRows":
        targets, tasks = data.labels, None
        if data.task is not None:
            tasks = _TaskLevels.of(
                (targets - data.scores.double().nanmean(1)).mT, data.weight, data.task
            )
            targets = targets - tasks.far_apart().mT  # the tasks' effects will put these back
        given = data.scores, targets, data.weight, metadata, seed
        reader = PredictionReader.learn(*given)
        outputs = reader(data.scores)
        if tasks is not None and reader.row_scale is not None and not tasks.follow(outputs.unit.mT):
            reader = PredictionReader.learn(*given, own_units=False)
            outputs = reader(data.scores)
        weight = weight_in_own_units(data.weight, outputs.unit, metadata.number_loss)
        levelled, targets = not torch.equal(targets, data.labels), reader.units.of_targets(targets)
        return cls(metadata, reader, outputs, targets, weight, data.weight, levelled)

    @property
    def loss(self) -> NumberLoss:
        return self.metadata.number_loss

    def problems(self) -> list[slice]:
        """The columns that share their weights: each target alone, or all quantiles together."""
        count = self.targets.shape[1]
        if self.metadata.quantiles is not None:
            return [slice(0, count)]
        return [slice(target, target + 1) for target in range(count)]

    def errors(self, values: Tensor) -> Tensor:
        """Those (..., K, N) of values (..., N, K), in each row's own unit."""
        return ((self.targets - values) / self.outputs.unit).mT

    def noise(self, errors: Tensor) -> Tensor:
        """The typical size (..., K, 1) of errors (..., K, N). Quantiles share their mean's."""
        if self.metadata.quantiles is None:
            return self.loss.typical_size(errors, self.weight) + LEAST_NOISE
        middle = errors.mean(-2, keepdim=True)
        middle = middle - weighted_quantile(middle, self.weight, 0.5)
        size = self.loss.typical_size(middle, self.weight) + LEAST_NOISE
        return size.expand(*errors.shape[:-1], 1)

    def objective(self, errors: Tensor, folds: Folds, design_effect: float = 1.0) -> Objective:
        """The loss of what is added to values whose errors (T, N) are in units of their noise. A
        row is one piece of evidence, however many quantiles it has."""
        weight = self.weight[None] / (len(errors) * design_effect)
        errors = errors.contiguous()
        zero = torch.zeros_like(errors)
        left = errors - self.loss.best_constant(errors, self.weight)
        rows = effective_count(self.weight * self.loss.value(zero, left).sum(0))[0] / design_effect
        return Objective(self.loss, errors, zero, weight, folds, design_effect, rows)


class _TaskLevels(NamedTuple):
    errors: Tensor  # (K, N), as are the next two
    weight: Tensor
    levels: Tensor  # each row's task's mean error
    task: Tensor  # (N,)
    within: Tensor  # (K, 1): the variance in a task; infinite if most rows are alone in theirs

    @classmethod
    def of(cls, errors: Tensor, weight: Tensor, task: Tensor) -> "_TaskLevels":
        weight = weight / weight.mean() * errors.isfinite()
        errors, count = errors.nan_to_num(0), int(task.max()) + 1
        sizes = sum_by(task, weight, count)
        levels = (sum_by(task, weight * errors, count) / sizes.clamp_min(1e-300))[:, task]
        tasks, total = (sizes > 0).sum(1, keepdim=True), sizes.sum(1, keepdim=True)
        within = (weight * (errors - levels).square()).sum(1, keepdim=True) / (total - tasks)
        return cls(errors, weight, levels, task, within.where(total >= 2 * tasks, torch.inf))

    def far_apart(self) -> Tensor:
        """The centred levels, or 0 where they would not drown all else."""
        centred = self.levels - weighted_mean(self.levels, self.weight)
        between = weighted_mean(centred.square(), self.weight)
        return centred.where(between > FAR_APART * self.within, 0)

    def follow(self, unit: Tensor) -> bool:
        """Whether the levels can be told in the rows' own units (K, N), as an effect must be."""
        scaled, fixed = (
            _TaskLevels.of(errors / unit, self.weight, self.task).within
            for errors in (self.errors, self.errors - self.levels)
        )
        return not (scaled > SCALED_LEVELS * fixed).any()
