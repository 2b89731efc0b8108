"""Fit all tasks' effects at once, and differentiate them. With effects = prior_sd * u, each task
minimises

    sum(weight * loss(shared + effects' terms)) + |u|^2 / 2

so a standard deviation of 0 pins a coefficient.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from ...errors import ConvergenceWarning
from ...tracing import Function, differentiated, readable
from ..linear.losses import Loss, Quadratic
from ..linear.solver import minimise
from .batch import TaskBatch

EXACT_DERIVATIVES = 2  # up to this order


def solve(batch: TaskBatch, loss: Loss, prior_sd: Tensor) -> Tensor:
    """The effects (T, P, D), as exact as the dtype allows, and differentiable in the batch."""
    rows = [batch.shared, batch.outputs, batch.directions, batch.targets, batch.weight]
    fixed = TaskBatch(*(part.detach() for part in rows), batch.owner, batch.tasks)  # type: ignore[arg-type, call-arg]
    u, values, converged = minimise(fixed.model(loss, prior_sd))
    if not converged:
        warnings.warn(
            "A task's effects did not converge, so they may be inaccurate. The usual cause is a "
            "huge sample_weight: a weight of 1 counts as one row.",
            ConvergenceWarning,
            stacklevel=4,
        )
    if differentiated(*rows):
        # A Newton step from the minimum goes nowhere, but its derivative is the minimum's. Each
        # further step makes one more order of derivatives exact.
        _, curvature = loss.derivatives(values, fixed.targets)
        quadratic = fixed._replace(shared=torch.zeros_like(fixed.shared), targets=curvature)
        design = batch.model(loss, prior_sd).design
        for _ in range(EXACT_DERIVATIVES):
            slope, _ = loss.derivatives(batch.shared + design.apply(u), batch.targets)
            gradient = u + design.adjoint(batch.weight * slope)
            u = u - _Inverse.apply(gradient - gradient.detach(), loss, prior_sd, *quadratic)
    return prior_sd * u


class _Inverse(Function):
    """Multiply by the inverse of the Hessian at the minimum, which is held constant. That is the
    minimum of the loss's quadratic term, under a prior that is centred on the vector."""

    generate_vmap_rule = True

    @staticmethod
    def forward(vector: Tensor, loss: Loss, prior_sd: Tensor, *batch: Any) -> Tensor:
        if readable(vector) and not vector.any():
            return torch.zeros_like(vector)
        norm = vector.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(vector.dtype).tiny)
        model = TaskBatch(*batch).model(Quadratic(loss), prior_sd, vector / norm)
        return norm * minimise(model, torch.zeros_like(vector)).coefficients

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
