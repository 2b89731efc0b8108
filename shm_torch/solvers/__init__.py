"""Batched, verified, differentiable solvers for the QP in `problem.py`."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ..errors import Status
from . import lowrank, qpth
from .design import Dense, Kronecker
from .implicit import attach, centre_bias, margins_of
from .newton import FaceInverse
from .polish import retry
from .problem import ROUNDING, Problem, Result, judge, verify

__all__ = ["SOLVERS", "Answer", "Dense", "Kronecker", "Problem", "solve"]


class Solver(Protocol):
    def solve(self, problem: Problem) -> Result: ...

    def face_inverse(self, face: Problem) -> FaceInverse: ...


SOLVERS: dict[str, Solver] = {"lowrank": lowrank, "qpth": qpth}


@dataclass(frozen=True)
class Answer:
    """A differentiable optimum. Tasks without one hold zeros."""

    alpha: Tensor  # (B, N)
    w: Tensor  # (B, D); with a Hessian, (B, N): the coefficients of F's rows
    b: Tensor  # (B,)
    report: dict[str, Tensor]  # status, objective, gap and steps, each (B,)
    solver: str
    compiled: Tensor  # (B,): whether the compiled code found the answer


def solve(problem: Problem, solvers: list[str], hessian: Tensor | None = None) -> Answer:
    """Solve with the first of `solvers`; each later one gets the tasks that are still open.

    Pass `hessian` (B, N, N) if the design is only a factor computed from it. Verification and
    gradients then use the Hessian itself.
    """
    fixed = problem.map(Tensor.detach)
    result, solver = _optimum(fixed, solvers, hessian)
    result, status = result.map(torch.clone), judge(fixed, result)  # out of inference mode
    report = {
        "status": status,
        "objective": result.objective,
        "gap": result.gap,
        "steps": result.steps,
    }
    usable = (status != Status.INSEPARABLE) & result.error.isfinite()
    if not usable.all():
        result = result.where(usable, result.map(torch.zeros_like))

    w, alpha = result.w, result.alpha
    inputs = [problem.upper, hessian, *vars(problem.design).values()]
    if torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in inputs):
        w, alpha = attach(problem, result, SOLVERS[solver].face_inverse, hessian)
    b = w[:, -1]
    if len(tasks := (~problem.shards.any(result.free.any(1))).nonzero()[:, 0]):
        part, block = problem.select(tasks), None if hessian is None else hessian[tasks]
        margins = margins_of(part, w[tasks], alpha[tasks], block)
        b = b.index_add(0, tasks, centre_bias(part, alpha[tasks], margins))

    gain = usable * (1 + 4 * ROUNDING + result.stretch)
    combination = w[:, :-1] if hessian is None else alpha
    alpha, combination = alpha * usable[:, None], combination * gain[:, None]
    return Answer(alpha, combination, b * gain, report, solver, result.compiled)


@torch.inference_mode()
def _optimum(problem: Problem, solvers: list[str], hessian: Tensor | None) -> tuple[Result, str]:
    """The verified result, and the last solver that had to run."""
    result, last = SOLVERS[solvers[0]].solve(problem), solvers[0]
    for name in solvers[1:]:
        improved = retry(problem, result, SOLVERS[name].solve)
        result, last = improved, last if improved is result else name
    if hessian is not None:
        margins = margins_of(problem, result.w, result.alpha, hessian)
        checked = verify(problem, result.alpha, result.w, result.free, result.steps, margins)
        result = replace(checked, compiled=result.compiled)
    return result, last
