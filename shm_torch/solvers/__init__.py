"""Batched, verified, differentiable solvers for the QP in `problem.py`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from ..errors import Status
from ..tracing import differentiated
from . import bilinear, lowrank, qpth
from .batch import Batch
from .design import Dense, Kronecker
from .implicit import Face, as_constants, attach, centre_bias
from .problem import ROUNDING, Problem, Result, judge, verify
from .span import InSpan

__all__ = ["SOLVERS", "Answer", "Dense", "Kronecker", "Problem", "solve"]

UNNOTICED = 1e-13  # a change in the relative gap that is far below every tolerance


class Solver(Protocol):
    def solve(self, problem: Problem) -> Result: ...

    def solve_face(
        self, problem: Problem, free: Tensor, stationarity: Tensor, margin: Tensor
    ) -> tuple[Tensor, Tensor]: ...


SOLVERS: dict[str, Solver] = {"lowrank": lowrank, "qpth": qpth}


@dataclass(frozen=True)
class Answer(Batch):
    """A differentiable optimum. Tasks without one hold zeros."""

    alpha: Tensor  # (B, N)
    w: Tensor  # (B, D); with a Hessian, (B, N): the coefficients of F's rows
    b: Tensor  # (B,)
    status: Tensor  # (B,), as are the next four
    objective: Tensor
    gap: Tensor
    steps: Tensor
    compiled: Tensor  # whether the compiled code found the answer


def solve(problem: Problem, name: str, hessian: Tensor | None = None) -> Answer:
    """Pass `hessian` (B, N, N) if the design is only a factor computed from it. Verification and
    gradients then use the Hessian itself."""
    solver = SOLVERS[name]
    if problem.design.width > problem.upper.shape[1] + 1 and problem.shards.size == 1:
        solver = InSpan(solver.solve, solver.solve_face)
    fixed, found, result, status = as_constants(partial(_optimum, solver), problem, hessian)

    w, alpha = result.w, result.alpha
    form, tensors = bilinear.split(problem.design, hessian, fixed.design)
    if differentiated(problem.upper, *tensors):
        face = Face(fixed, result, form, solver.solve_face)
        w, alpha = attach(face, problem.upper, tensors)
    b = w[:, -1]
    if len(tasks := (~problem.shards.any(result.free.any(1))).nonzero()[:, 0]):
        part, block = fixed.select(tasks), None if hessian is None else hessian[tasks]
        margins = _margins(problem.select(tasks), w[tasks], alpha[tasks], block)
        b = b.index_add(0, tasks, centre_bias(part, alpha[tasks], margins))

    gain = 1 + 4 * ROUNDING + result.stretch
    if result is not found:
        usable = _usable(found, status)
        alpha, gain = alpha * usable[:, None], gain * usable
    combination = (w[:, :-1] if hessian is None else alpha) * gain[:, None]
    report = found.objective, found.gap, found.steps, found.compiled
    return Answer(alpha, combination, b * gain, status, *report)


def _optimum(
    solver: Solver, problem: Problem, hessian: Tensor | None
) -> tuple[Problem, Result, Result, Tensor]:
    """The problem again, its verified result, that with unusable tasks zeroed, and the status."""
    with torch.inference_mode():
        result = solver.solve(problem)
        if hessian is not None:
            result = _on_hessian(problem, result, hessian)
    result, status = result.map(torch.clone), judge(problem, result)  # out of inference mode
    usable = _usable(result, status)
    kept = result if usable.all() else result.where(usable, result.map(torch.zeros_like))
    return problem, result, kept, status


def _on_hessian(problem: Problem, result: Result, hessian: Tensor) -> Result:
    """Verify again, unless the Hessian's margins are too near its factor's to move the gap."""
    margins = _margins(problem, result.w, result.alpha, hessian)
    moved = ((margins - result.margins).abs_() * problem.upper).sum(1)
    if (moved <= UNNOTICED * result.objective).all():
        return result
    checked = verify(problem, result.alpha, result.w, result.free, result.steps, margins)
    return replace(checked, compiled=result.compiled)


def _usable(result: Result, status: Tensor) -> Tensor:
    return (status != Status.INSEPARABLE) & result.error.isfinite()


def _margins(problem: Problem, w: Tensor, alpha: Tensor, hessian: Tensor | None) -> Tensor:
    if hessian is None:
        return problem.margins(w)
    return torch.bmm(alpha[:, None], hessian)[:, 0] + problem.design.signs * w[:, -1:]
