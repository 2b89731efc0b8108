"""The solver of every smooth penalised linear model. For a batch of problems, it minimises

    sum(weight * loss(offset + design(u), targets)) + sum(penalty * (u - prior)^2) / 2

A design that can afford its Hessian gets Newton's method, with bounds. Any other gets
preconditioned conjugate gradients. Each step goes to the minimum of the local quadratic along its
direction, within a trust radius, and is taken back if the objective rises. No step branches on
values, so `vmap` can follow.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...tracing import readable
from .losses import Loss

MAX_STEPS, BLIND_STEPS = 600, 60  # the second where values cannot be read, as under vmap
RESTARTS = (7, 23, 63, 150, 300)  # the steps after which the preconditioner is made anew

Descent = Callable[[Tensor, Tensor], Tensor]  # from a gradient and coefficients to a direction


class Design:
    """A linear map from coefficients (..., D) to values (..., K, rows)."""

    exact = False  # whether `descent` gives Newton's step

    def apply(self, coefficients: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint(self, values: Tensor) -> Tensor:
        """The transpose of `apply`."""
        raise NotImplementedError

    def descent(self, model: "LinearModel", curvature: Tensor) -> Descent:
        """Multiplies by about the negative inverse of the Hessian."""
        raise NotImplementedError

    def total(self, values: Tensor) -> Tensor:
        """Add up values by problem, as (..., 1)."""
        return values.sum((-2, -1))[..., None]

    def spread(self, each: Tensor) -> Tensor:
        """One number (..., 1) for each problem, in a shape that multiplies values."""
        return each[..., None]


@dataclass(frozen=True)
class LinearModel:
    design: Design
    loss: Loss
    targets: Tensor  # (K, rows), as is the offset
    weight: Tensor  # (problems..., 1 or K, rows)
    offset: Tensor
    penalty: Tensor  # the prior's precision for each coefficient
    prior: Tensor | float = 0.0


class Minimum(NamedTuple):
    coefficients: Tensor
    values: Tensor
    converged: bool


def minimise(
    model: LinearModel,
    start: Tensor | None = None,
    tolerance: float | None = None,
    most_steps: int | None = None,
) -> Minimum:
    """Go to within about `tolerance` posterior standard deviations of each minimum: by default, as
    near as the dtype allows. `start` is the prior by default. Nothing here is differentiable."""
    design, loss, targets, weight = model.design, model.loss, model.targets, model.weight
    eps = torch.finfo(weight.dtype).eps
    tolerance = eps**0.6 if tolerance is None else tolerance
    if start is None and isinstance(model.prior, Tensor):
        start = model.prior
    values = model.offset if start is None else model.offset + design.apply(start)
    losses = loss.value(values, targets)
    slope, curvature = loss.derivatives(values, targets)
    gradient = design.adjoint(weight * slope)
    u = torch.zeros_like(gradient) + (0 if start is None else start)
    gradient = gradient + model.penalty * (u - model.prior)

    descent = design.descent(model, curvature)
    direction = descent(gradient, u)
    size = -_dot(direction, gradient)
    radius = torch.full_like(size, loss.first_radius)
    mass = design.total(weight)
    checked = readable(gradient)
    for step in range((most_steps or MAX_STEPS) if checked else BLIND_STEPS):
        if checked and not (size > tolerance**2).any():
            return Minimum(u, values, True)
        move, stiffness = design.apply(direction), model.penalty * direction
        weighed = weight * move
        bend = design.total(weighed * loss.hessian_times(curvature, move))
        length = _ratio(-_dot(gradient, direction), bend + _dot(direction, stiffness))
        if design.exact:  # a longer step could cross a bound
            length = length.clamp(0, 1)
        distance = length.abs() * _ratio(design.total(weighed * move), mass).sqrt()
        length = length * _ratio(radius, distance).clamp_max(1)
        distance = distance.minimum(radius)

        trial = torch.addcmul(values, design.spread(length), move)
        trial_losses = loss.value(trial, targets)
        rise = design.total(weight * (trial_losses - losses))
        rise = rise + length * _dot(stiffness, u - model.prior + length * direction / 2)
        taken = (rise <= 0) | (distance < 30 * eps**0.5)  # so short a step is lost in rounding
        radius = radius.maximum(3 * distance).where(taken, distance / 4)
        u = torch.addcmul(u, length.where(taken, 0), direction)
        if checked and taken.all():
            values, losses = trial, trial_losses
        else:
            values = trial.where(design.spread(taken), values)
            losses = trial_losses.where(design.spread(taken), losses)

        earlier, earlier_size = gradient, size
        slope, curvature = loss.derivatives(values, targets)
        gradient = design.adjoint(weight * slope) + model.penalty * (u - model.prior)
        restarts = not design.exact and step in RESTARTS
        descent = design.descent(model, curvature) if restarts else descent
        steepest = descent(gradient, u)
        size = -_dot(steepest, gradient)
        if restarts:
            direction = steepest
        elif not design.exact:  # Polak and Ribiere's rule
            momentum = _ratio(size + _dot(steepest, earlier), earlier_size).clamp_min(0)
            direction = torch.addcmul(steepest, momentum, direction)
        elif (size > (earlier_size / 100).clamp_min(tolerance**2)).any():  # the Hessian is stale
            descent = design.descent(model, curvature)
            direction = descent(gradient, u)
            size = -_dot(direction, gradient)
        else:
            direction = steepest
    return Minimum(u, values, not (checked and (size > tolerance).any()))  # near enough to use


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    """0 for a problem that is solved, where both are 0."""
    return above / below.clamp_min(torch.finfo(below.dtype).tiny ** 0.5)
