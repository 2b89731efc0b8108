"""Gradients of a verified optimum, by the implicit function theorem on its face.

A Newton step from the optimum is zero, but its derivative is the optimum's derivative. So autograd
differentiates the KKT residuals, and the solver supplies only the inverse of the KKT matrix.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .newton import FaceInverse, refine, restrict
from .problem import Problem, Result

Inverter = Callable[[Problem], FaceInverse]


class _NewtonStep(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, stationarity: Tensor, margin: Tensor, face: tuple[Inverter, Problem, Tensor]
    ) -> tuple[Tensor, Tensor]:
        ctx.face = face
        return torch.zeros_like(stationarity), torch.zeros_like(margin)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_w: Tensor, grad_alpha: Tensor) -> tuple[Tensor, Tensor, None]:
        invert, problem, free = ctx.face
        with torch.autocast(grad_w.device.type, enabled=False):
            grad_w = problem.shards.sum(grad_w)
            face, rows = restrict(problem, free, int(free.sum(1).max()))
            inverse, targets = invert(face), (grad_w, -(grad_alpha * free).gather(1, rows))
            w, alpha = refine(face, inverse, inverse(*targets), targets)
        # `stationarity` is a sum over the ranks, whose backward pass adds up their shares again.
        return w / problem.shards.size, torch.zeros_like(grad_alpha).scatter_(1, rows, -alpha), None


def attach(
    problem: Problem, result: Result, invert: Inverter, hessian: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The optimal w and alpha, as differentiable functions of the problem.

    With a `hessian`, gradients flow through it and not through its factor, and of w only the
    bias has a gradient.
    """
    at_upper = ~result.free & (2 * result.alpha > problem.upper) & ~problem.hard[:, None]
    alpha = result.alpha + at_upper * (problem.upper - problem.upper.detach())
    stationarity = problem.lift(alpha) * (1 if hessian is None else 1 - problem.ridge)
    margins = margins_of(problem, result.w, alpha, hessian)
    # Without a free row the equality cannot respond, and `centre_bias` decides b.
    movable = problem.ridge.bool() | problem.shards.any(result.free.any(1, keepdim=True))
    face = invert, problem.map(Tensor.detach), result.free
    dw, dalpha = _NewtonStep.apply(stationarity * movable, -margins, face)
    return result.w + dw * movable, alpha + dalpha


def margins_of(problem: Problem, w: Tensor, alpha: Tensor, hessian: Tensor | None) -> Tensor:
    if hessian is None:
        return problem.margins(w)
    return torch.bmm(alpha[:, None], hessian)[:, 0] + problem.design.signs * w[:, -1:]


def centre_bias(problem: Problem, alpha: Tensor, margins: Tensor) -> Tensor:
    """With no free row an interval of b is optimal. The shift to its middle, as in libsvm."""
    signs, shards = problem.design.signs.detach(), problem.shards
    pushing = signs * torch.where(2 * alpha > problem.upper, -1, 1) * (problem.upper > 0)
    shifts = signs * (1 - margins)  # the change of b that puts each row on its margin

    def nearest(side: int) -> Tensor:
        candidates = (side * shifts.detach()).masked_fill(pushing != side, -torch.inf)
        chosen = (candidates == shards.max(candidates.amax(1, keepdim=True))) & (pushing == side)
        return shards.total(shifts * chosen) / shards.total(chosen).clamp_min(1)

    return (nearest(1) + nearest(-1)) / 2
