"""Derivatives of a verified optimum, by the implicit function theorem.

The optimum's face says which multipliers are free, and which are at a bound. Near the optimum the
face stays the same, and w and alpha solve linear equations whose matrix is made of A:

    ridge * w - A' alpha = stationarity        A w = margin, on the free rows

Their derivative, forward or in reverse, solves the same equations for another right-hand side. So
one autograd function calls itself for derivatives of any order, and the solver supplies only the
linear solve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..tracing import Function, is_transformed, without_autocast
from .bilinear import Bilinear, Point, Tensors
from .problem import Problem, Result

SolveFace = Callable[[Problem, Tensor, Tensor, Tensor], Point]
T = TypeVar("T")


@dataclass(frozen=True)
class Face:
    """What stays constant near an optimum."""

    problem: Problem  # detached
    result: Result
    form: Bilinear
    solve_face: SolveFace

    def at_upper(self) -> Tensor:
        problem, result = self.problem, self.result
        return ~result.free & (2 * result.alpha > problem.upper) & ~problem.hard[:, None]

    def solve(self, stationarity: Tensor, margin: Tensor) -> Point:
        if is_transformed(stationarity) or is_transformed(margin):  # by torch's older vmap
            raise RuntimeError(
                "A solve takes neither vectorize=True nor is_grads_batched=True. Leave them out, "
                "or use torch.func.jacrev or torch.func.hessian."
            )
        problem, free = self.problem, self.result.free
        # Without a free row the equality cannot respond, and `centre_bias` decides b.
        movable = problem.ridge.bool() | problem.shards.any(free.any(1, keepdim=True))
        with without_autocast(margin.device):
            w, alpha = self.solve_face(problem, free, stationarity * movable, margin.detach())
        return w * movable, alpha.clone()


def attach(face: Face, upper: Tensor, tensors: Tensors) -> Point:
    """The optimal w and alpha, as differentiable functions of `upper` and the form's tensors."""
    return _Solve.apply(face, None, None, upper, *tensors)


class _Solve(Function):
    """The face's equations. Without a right-hand side: those of the optimum, which is known."""

    @staticmethod
    def forward(face: Face, stationarity: Tensor | None, margin: Any, *_: Any) -> Point:
        if stationarity is None:
            return face.result.w.clone(), face.result.alpha.clone()
        return face.solve(stationarity, margin)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], point: Point) -> None:
        ctx.face, _, _, _, *tensors = inputs
        ctx.save_for_backward(*point, *tensors)
        ctx.save_for_forward(*point, *tensors)

    @staticmethod
    def backward(ctx: Any, grad_w: Tensor, grad_alpha: Tensor) -> tuple[Tensor | None, ...]:
        face, (w, alpha, *tensors) = ctx.face, ctx.saved_tensors
        shards, (_, of_stationarity, of_margin, of_upper, *_) = (
            face.problem.shards,
            ctx.needs_input_grad,
        )
        # The equations are their own adjoint, but for the sign of alpha.
        u, v = _Solve.apply(face, shards.sum(grad_w), -grad_alpha, None, *tensors)
        grad_upper = None
        if of_upper:
            grad_upper = face.at_upper() * (grad_alpha + face.form.products(tensors, u, v)[1])
        return (
            None,
            u / shards.size if of_stationarity else None,  # the ranks' shares are added up again
            -v if of_margin else None,
            grad_upper,
            *face.form.gradients(tensors, (w, alpha), (u, v)),
        )

    @staticmethod
    def jvp(ctx: Any, _: None, *all_tangents: Any) -> Point:
        face, (w, alpha, *tensors) = ctx.face, ctx.saved_tensors
        stationarity, margin, upper, *tangents = all_tangents
        if is_transformed(w):
            _RefuseOuterTangent.apply(w, *(t for t in all_tangents if t is not None))
        lift, margins = face.form.change(tensors, tangents, w, alpha)
        total = face.problem.shards.sum
        if upper is None:
            return _Solve.apply(face, stationarity + total(lift), margin - margins, None, *tensors)
        pinned = upper * face.at_upper()  # these multipliers move with their bound
        pinned_lift, pinned_margins = face.form.products(tensors, torch.zeros_like(w), pinned)
        targets = total(lift + pinned_lift), -margins - pinned_margins
        dw, dalpha = _Solve.apply(face, *targets, None, *tensors)
        return dw, dalpha + pinned

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Point, Point | Any]:
        """`jacrev` and `jacfwd` map over right-hand sides. A loop spares copies of the problem."""

        def solve(index: int) -> Point:
            pairs = zip(inputs, dims, strict=True)
            return _Solve.apply(*(t if dim is None else t.select(dim, index) for t, dim in pairs))

        w, alpha = zip(*map(solve, range(info.batch_size)), strict=True)
        return (torch.stack(w), torch.stack(alpha)), (0, 0)


class _RefuseOuterTangent(Function):
    """torch runs a function's `jvp` with forward mode off, so an outer tangent would be lost."""

    generate_vmap_rule = True

    @staticmethod
    def forward(first: Tensor, *_: Tensor) -> Tensor:
        return first.clone()

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def jvp(*_: Any) -> Tensor:
        raise RuntimeError(
            "Forward mode cannot be applied twice through a solve, as in jacfwd(jacfwd(f)). Let "
            "one of the two be reverse mode, as torch.func.hessian does."
        )


def as_constants(
    function: Callable[[Problem, Any], T], problem: Problem, hessian: Tensor | None
) -> T:
    """Call `function` on detached tensors, unwrapped from any transform of `torch.func`."""
    problem, hessian = problem.map(Tensor.detach), None if hessian is None else hessian.detach()
    if not is_transformed(problem.upper):
        return function(problem, hessian)
    wrapped: list[Tensor] = []
    results: list[T] = []

    def collect(tensor: Tensor) -> Tensor:
        wrapped.append(tensor)
        return tensor

    def call(hessian: Tensor | None, *plain: Tensor) -> None:
        remaining = iter(plain)
        results.append(function(problem.map(lambda _: next(remaining)), hessian))

    problem.map(collect)
    _Unwrap.apply(call, hessian, *wrapped)
    return results[0]


class _Unwrap(Function):
    """Only the `forward` of an autograd function gets to see plain tensors under a transform."""

    @staticmethod
    def forward(call: Callable[..., None], *tensors: Any) -> Tensor:
        call(*tensors)
        return tensors[-1].clone()

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def vmap(*_: Any) -> None:
        raise RuntimeError("A solve cannot run under vmap. Pass its tasks as leading dimensions.")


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
