"""Solve a problem that has fewer rows than columns in the span of its rows.

With F' = QR, the problem in R has the same multipliers, and its w is Q' times the whole one. Unlike
a factor of the Hessian FF', R keeps all of F's digits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .design import Dense
from .implicit import SolveFace
from .problem import Problem, Result, verify


@dataclass(frozen=True)
class InSpan:
    """A solver that wraps the two functions of another."""

    solve_narrow: Callable[[Problem], Result]
    solve_narrow_face: SolveFace

    def solve(self, problem: Problem) -> Result:
        basis, narrow = _narrow(problem)
        found = self.solve_narrow(narrow)
        result = verify(problem, found.alpha, _times(basis, found.w), found.free, found.steps)
        return replace(result, compiled=found.compiled)

    def solve_face(
        self, problem: Problem, free: Tensor, stationarity: Tensor, margin: Tensor
    ) -> tuple[Tensor, Tensor]:
        basis, narrow = _narrow(problem)
        inside = _times(basis.mT, stationarity)
        w, alpha = self.solve_narrow_face(narrow, free, inside, margin)
        return stationarity + _times(basis, w - inside), alpha  # no row feels what lies outside


def _narrow(problem: Problem) -> tuple[Tensor, Problem]:
    transposed = problem.design.dense().transposed
    basis, factor = torch.linalg.qr(transposed[:, :-1])
    design = Dense(torch.cat([factor, transposed[:, -1:]], 1))
    return basis, replace(problem, design=design, ridge=problem.ridge[:, -design.width :])


def _times(matrix: Tensor, w: Tensor) -> Tensor:
    """matrix @ w, with the bias passed through."""
    return torch.cat([torch.bmm(matrix, w[:, :-1, None])[..., 0], w[:, -1:]], 1)
