"""Fit all tasks' corrections at once. With coefficients = spread * u, each task minimises

sum(weight * loss(shared + correction)) + |u|^2 / 2

so `spread` is the standard deviation of a Gaussian prior, and 0 pins a coefficient. Conjugate
gradients need no Hessian, whose size would grow with the square of the classes.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from ...errors import ConvergenceWarning
from ...tracing import Function, differentiated, readable
from .batch import Batch
from .losses import Loss

SAFE_REACH = 1.7  # a Newton step that reaches less than 1.79 is sure to lower the loss
STEPS_A_CHECK = 3  # a check of convergence waits for the device
MAX_STEPS, BLIND_STEPS = 600, 45  # the second where values cannot be read, as under vmap
EXACT_DERIVATIVES = 2  # up to this order


def minimise(
    batch: Batch, loss: Loss, spread: Tensor, tolerance: float, most_steps: int
) -> tuple[Tensor, Tensor, bool]:
    """u (T, P, D), the values (C, P, K, L) there, and whether each problem is within about
    `tolerance` posterior standard deviations of its minimum. Nothing here is differentiable."""
    batch, values = batch.reading(spread), batch.shared
    first, second = loss.slopes(values, batch.targets)
    gradient = spread * batch.collect(batch.weight * first)
    scaling = _scaling(batch, spread, second)
    u, scaled = torch.zeros_like(gradient), scaling * gradient
    direction, size = -scaled, _dot(scaled, gradient)

    checked = readable(gradient)
    for step in range(1, 1 + (most_steps if checked else BLIND_STEPS)):
        move = batch.move(spread * direction)
        bent = (batch.weight * move * loss.bend(second, move)).sum((-2, -1))
        curvature = batch.total(bent)[..., None] + _dot(direction, direction)
        limit = SAFE_REACH / batch.largest(loss.reach(move))[..., None]
        length = _ratio(-_dot(gradient, direction), curvature).minimum(limit).maximum(-limit)
        u = torch.addcmul(u, length, direction)
        values = torch.addcmul(values, batch.to_chunks(length)[..., None], move)

        first, second = loss.slopes(values, batch.targets)
        earlier, earlier_size = gradient, size
        gradient = torch.addcmul(u, spread, batch.collect(batch.weight * first))
        scaled = scaling * gradient
        size = _dot(scaled, gradient)
        if checked and step % STEPS_A_CHECK == 0 and not (size > tolerance**2).any():
            return u, values, True
        kept = _ratio(size - _dot(scaled, earlier), earlier_size).clamp_min(0)  # Polak-Ribiere
        direction = kept * direction - scaled
    return u, values, not checked


def solve(batch: Batch, loss: Loss, spread: Tensor) -> Tensor:
    """The coefficients (T, 1, D), as exact as the dtype allows, and differentiable in the batch."""
    batch = batch.reading(spread)
    rows = [batch.shared, batch.outputs, batch.directions, batch.targets, batch.weight]
    fixed = Batch(*(part.detach() for part in rows), *batch[len(rows) :])  # type: ignore[arg-type]
    u, values, converged = minimise(fixed, loss, spread, _tolerance(spread), MAX_STEPS)
    if not converged:
        warnings.warn(
            "A task's correction did not converge, so it may be inaccurate. The usual cause is a "
            "huge sample_weight: a weight of 1 counts as one row.",
            ConvergenceWarning,
            stacklevel=4,
        )
    if differentiated(*rows):
        # A Newton step from the minimum goes nowhere, but its derivative is the minimum's. Each
        # further step makes one more order of derivatives exact.
        _, second = loss.slopes(values, fixed.targets)
        for _ in range(EXACT_DERIVATIVES):
            first, _ = loss.slopes(batch.shared + batch.move(spread * u), batch.targets)
            gradient = u + spread * batch.collect(batch.weight * first)
            u = u - _Inverse.apply(gradient - gradient.detach(), loss, spread, second, *fixed)
    return spread * u


class _Inverse(Function):
    """Multiply by the inverse of the Hessian at the minimum, which is held constant."""

    generate_vmap_rule = True

    @staticmethod
    def forward(vector: Tensor, loss: Loss, spread: Tensor, second: Tensor, *parts: Any) -> Tensor:
        checked = readable(vector, second)
        if checked and not vector.any():
            return torch.zeros_like(vector)
        batch, norm = Batch(*parts), vector.abs().amax(-1, keepdim=True)
        scaling, rest = _scaling(batch, spread, second), _ratio(vector, norm)
        result, direction = torch.zeros_like(vector), scaling * rest
        size = _dot(direction, rest)
        goal = size * _tolerance(vector) ** 2
        for step in range(1, 1 + (MAX_STEPS if checked else BLIND_STEPS)):
            bent = batch.weight * loss.bend(second, batch.move(spread * direction))
            image = direction + spread * batch.collect(bent)
            length = _ratio(size, _dot(direction, image))
            result, rest = result + length * direction, rest - length * image
            earlier_size, size = size, _dot(scaling * rest, rest)
            if checked and step % STEPS_A_CHECK == 0 and not (size > goal).any():
                break
            direction = scaling * rest + _ratio(size, earlier_size) * direction
        return result * norm

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.loss, *tensors, ctx.tasks = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *constants: Any) -> Tensor:
        return _Inverse.apply(tangent, ctx.loss, *ctx.saved_tensors, ctx.tasks)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        constants = (ctx.loss, *ctx.saved_tensors, ctx.tasks)
        with torch.autocast(cotangent.device.type, enabled=False):
            return _Inverse.apply(cotangent, *constants), *[None] * len(constants)


def _scaling(batch: Batch, spread: Tensor, second: Tensor) -> Tensor:
    """About the inverse of the Hessian's diagonal."""
    squares = batch._replace(outputs=batch.outputs.square(), directions=batch.directions.square())
    return 1 / (1 + spread.square() * squares.collect(batch.weight * second))


def _tolerance(like: Tensor) -> float:
    return torch.finfo(like.dtype).eps ** 0.6


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    """0 for a problem that is solved, where both are 0."""
    return above / below.clamp_min(torch.finfo(below.dtype).tiny ** 0.5)
