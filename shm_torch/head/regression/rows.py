"""The rows of a regression as its fit reads them: in standard units, with their weights."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..error_scale import weight_in_own_units
from ..linear.losses import NumberLoss
from ..metadata import Metadata
from ..rows.arrangement import Data
from ..rows.folds import Folds
from ..search.blend import Objective
from ..statistics import effective_count, sum_by, weighted_quantile
from .units import Outputs, PredictionReader

LEAST_NOISE = 1e-6  # in standard units; it keeps equal models apart where they are perfect
FAR_APART = 4.0  # times the variance within tasks; beyond it, that between them hides all else


@dataclass(frozen=True)
class NumberRows:
    metadata: Metadata
    reader: PredictionReader
    outputs: Outputs
    targets: Tensor  # (N, K)
    weight: Tensor  # (N,), with a mean of 1: for the errors in each row's own unit
    given_weight: Tensor  # (N,): the caller's

    @classmethod
    def read(cls, data: Data, metadata: Metadata, seed: int) -> "NumberRows":
        targets = data.labels if data.task is None else _without_task_levels(data, data.task)
        reader = PredictionReader.learn(data.scores, targets, data.weight, metadata, seed)
        outputs = reader(data.scores)
        weight = weight_in_own_units(data.weight, outputs.unit, metadata.number_loss)
        return cls(metadata, reader, outputs, reader.units.of_targets(targets), weight, data.weight)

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


def _without_task_levels(data: Data, task: Tensor) -> Tensor:
    """The targets (N, K), less each task's level if those lie far apart. The tasks' effects put
    the levels back."""
    errors = (data.labels - data.scores.double().nanmean(1)).mT
    weight = data.weight / data.weight.mean() * errors.isfinite()
    errors, count = errors.nan_to_num(0), int(task.max()) + 1
    sizes = sum_by(task, weight, count)
    levels = sum_by(task, weight * errors, count) / sizes.clamp_min(1e-300)
    tasks, total = (sizes > 0).sum(1, keepdim=True), sizes.sum(1, keepdim=True)
    within = (weight * (errors - levels[:, task]).square()).sum(1, keepdim=True)
    levels = levels - (sizes * levels).sum(1, keepdim=True) / total
    between = (sizes * levels.square()).sum(1, keepdim=True) / total
    apart = (between > FAR_APART * within / (total - tasks)) & (total >= 2 * tasks)
    return data.labels - levels.where(apart, 0)[:, task].mT
