"""The blend: weights for columns of values, under the head's loss. It goes only as far as held-out
rows bear out. All of that is done on every fold too, so that its own held-out values are honest."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..linear.designs import SharedWeights
from ..linear.losses import Loss
from ..linear.solver import Design, LinearModel, minimise
from ..rows.folds import Folds
from .gain import STEPS, GainTest, history_factor, support_factor

FINE, ROUGH = 1e-6, 0.1  # the solver's tolerance for the final weights, and for a fold's
MOST_STEPS = 100


@dataclass(frozen=True)
class Objective:
    """Rows as the loss sees them."""

    loss: Loss
    targets: Tensor  # (T, N)
    offset: Tensor  # (T, N)
    weight: Tensor  # (1 or T, N): in independent rows
    folds: Folds
    design_effect: float
    rows: Tensor  # the effective number that the loss rests on

    def best(self, values: list[Tensor]) -> int:
        """Which of the held-out values surely gain most on the first."""
        return self._gain_test(self.folds.tested).best([self._losses(each) for each in values])

    def step(self, start: Tensor, end: Tensor) -> Tensor:
        """How far (F + 1, 1) each fit should go from some held-out values towards others, by its
        own training rows. What held in the past must prove that it lasts."""
        judged, time = (self.folds.with_final > 0) & self.folds.tested, self.folds.time
        losses = torch.stack([self._losses(start.lerp(end, step)) for step in STEPS])
        step = self._gain_test(judged).step(losses, support_factor(self.rows), time is None)
        if time is None:
            return step
        return step * history_factor(time.new_tensor([[len(time[own].unique())] for own in judged]))

    def on_tested_rows(self) -> "Objective":
        """For columns that are themselves held-out values, which the other rows lack."""
        return replace(self, weight=self.weight * self.folds.tested)

    def _losses(self, values: Tensor) -> Tensor:
        """Each row's (N,), for values (T, N) beyond the offset."""
        share = self.weight / self.weight.mean(0).clamp_min(1e-300)
        return (self.loss.value(self.offset + values, self.targets) * share).sum(0)

    def _gain_test(self, rows: Tensor) -> GainTest:
        return GainTest(self.weight.mean(0) * rows, self.folds.cluster, self.design_effect)


class Prior(NamedTuple):
    mean: Tensor  # (M,)
    precision: Tensor  # (M,)


class Blend(NamedTuple):
    weights: Tensor  # (F + 1, M): of each fold, and last the final ones
    held_out: Tensor  # (T, N)


def cross_fit(
    objective: Objective,
    design: Design,
    prior: Prior,
    start: Tensor | None = None,
    tolerance: float = FINE,
) -> Blend:
    """The final weights, and from there those of each fold."""
    weight = objective.folds.with_final[:, None] * objective.weight
    rows = objective.targets, weight[-1:], objective.offset
    model = LinearModel(design, objective.loss, *rows, prior.precision, prior.mean)
    weights = minimise(model, start, tolerance, MOST_STEPS).coefficients
    if len(weight) > 1:
        of_folds = minimise(replace(model, weight=weight[:-1]), weights[0], ROUGH, MOST_STEPS)
        weights = torch.cat([of_folds.coefficients, weights])
    return Blend(weights, objective.folds.pick(design.apply(weights)))


def fit_blend(
    objective: Objective, design: SharedWeights, prior: Prior, reference: Blend | None = None
) -> Blend:
    """Fit the weights, and step towards them from the reference, or else from the prior's mean.
    The reference may lack the last columns."""
    if reference is None:
        each = prior.mean.expand(len(objective.folds.with_final), -1)
        reference = Blend(each, design.apply(prior.mean))
    known = reference.weights.shape[1]
    start = torch.cat([reference.weights[-1], prior.mean[known:]])
    fitted = cross_fit(objective, design, prior, start)
    step = objective.step(reference.held_out, fitted.held_out)
    weights = torch.nn.functional.pad(reference.weights, (0, len(start) - known))
    weights = weights.lerp(fitted.weights, step)
    return Blend(weights, objective.folds.pick(design.apply(weights)))


def choose_half_life(objective: Objective, design: SharedWeights, prior: Prior) -> Folds:
    """The folds under which these columns' weights surely do best on later rows."""
    tries = [objective.folds, *objective.folds.forgetting()]
    if len(tries) == 1:
        return objective.folds
    fits = [cross_fit(replace(objective, folds=folds), design, prior) for folds in tries]
    return tries[objective.best([fit.held_out for fit in fits])]
