"""The blend: weights for columns of values, under the head's loss. It is fitted on every fold too,
so that its own held-out values are honest, and it goes only as far as they bear out."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..linear.designs import Dense
from ..linear.losses import Loss
from ..linear.solver import Design, LinearModel, minimise
from ..rows.folds import Folds
from .gain import STEPS, GainTest, history_factor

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
    design_effect: float = 1.0

    def losses(self, values: Tensor) -> Tensor:
        """The weighted loss (..., N) of each row, for values (..., T, N) beyond the offset."""
        return (self.loss.value(self.offset + values, self.targets) * self.weight).sum(-2)

    def best(self, values: list[Tensor]) -> int:
        """Which of the held-out values surely gain most on the first."""
        return self._gain_test().best([self._unweighted(each) for each in values])

    def step(self, start: Tensor, end: Tensor) -> float:
        """How far to go from some held-out values towards others. What held in the past must
        prove that it lasts."""
        losses = torch.stack([self._unweighted(start.lerp(end, step)) for step in STEPS])
        time = self.folds.time
        step = self._gain_test().step(losses, hopeful=time is None)
        if time is None:
            return step
        return step * float(history_factor(time.new_tensor(len(time[self.folds.tested].unique()))))

    def _gain_test(self) -> GainTest:
        weight = self.weight.mean(0) * self.folds.tested
        return GainTest(weight, self.folds.cluster, self.design_effect)

    def _unweighted(self, values: Tensor) -> Tensor:
        return self.losses(values) / self.weight.mean(0).clamp_min(1e-300)

    def on_tested_rows(self) -> "Objective":
        """For columns that are themselves held-out values, which the other rows lack."""
        return replace(self, weight=self.weight * self.folds.tested)


class Prior(NamedTuple):
    mean: Tensor  # (M,)
    precision: Tensor  # (M,) or (M, M)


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
    model = LinearModel(
        design,
        objective.loss,
        objective.targets,
        weight[-1:],
        objective.offset,
        prior.precision,
        prior.mean,
    )
    weights = minimise(model, start, tolerance, MOST_STEPS).coefficients
    if len(weight) > 1:
        of_folds = minimise(
            replace(model, weight=weight[:-1]), weights[0], ROUGH, MOST_STEPS
        ).coefficients
        weights = torch.cat([of_folds, weights])
    return Blend(weights, objective.folds.pick(design.apply(weights)))


def fit_blend(
    objective: Objective,
    design: Dense,
    prior: Prior,
    reference: Blend | None = None,
) -> Blend:
    """Fit the weights, and go towards them from the reference, or else from the prior's mean, as
    far as the held-out rows bear out. The reference may lack the last columns."""
    if reference is None:
        each = prior.mean.expand(len(objective.folds.with_final), -1)
        reference = Blend(each, design.apply(prior.mean))
    known = reference.weights.shape[1]
    start = torch.cat([reference.weights[-1], prior.mean[known:]])
    fitted = cross_fit(objective, design, prior, start)
    step = objective.step(reference.held_out, fitted.held_out)
    padded = torch.nn.functional.pad(reference.weights, (0, len(start) - known))
    return Blend(padded.lerp(fitted.weights, step), reference.held_out.lerp(fitted.held_out, step))


def choose_half_life(objective: Objective, design: Dense, prior: Prior) -> Folds:
    """The folds under which these columns' weights surely do best on later rows."""
    tries = [objective.folds, *objective.folds.forgetting()]
    if len(tries) == 1:
        return objective.folds
    fits = [cross_fit(replace(objective, folds=folds), design, prior) for folds in tries]
    return tries[objective.best([fit.held_out for fit in fits])]
