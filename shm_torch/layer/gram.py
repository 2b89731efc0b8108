"""Solve a dual from its N x N Hessian, H = dd' o G o K."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import solvers
from ..errors import Status
from ..shards import Shards
from ..solvers import Answer, Dense, Problem
from ..solvers.batch import Batch


@dataclass(frozen=True)
class Box(Batch):
    """The constraints of B duals, and who solves them."""

    signs: Tensor  # (B, N): the labels d, or 0 on rows that are left out
    upper: Tensor  # (B, N): the bounds on alpha
    fit_bias: bool
    solver: str
    shards: Shards

    @property
    def bias_signs(self) -> Tensor:
        return self.signs if self.fit_bias else torch.zeros_like(self.signs)

    def solve(self, design: Dense, broken: Tensor, hessian: Tensor | None = None) -> Answer:
        """`broken` (B,) marks the tasks whose Hessian has no factor."""
        upper = self.upper.masked_fill(broken[:, None], 0)
        problem = Problem.build(design, upper, self.shards, dual_only=hessian is not None)
        answer = solvers.solve(problem, self.solver, hessian)
        return replace(answer, status=answer.status.masked_fill(broken, Status.BAD_KERNEL))


def solve_in_rows(g: Tensor, kernel: Tensor, box: Box) -> tuple[Answer, Tensor]:
    """Also returns the coefficients (B, r, N) of the rows: h = g' coefficients K(rows, y) + b."""
    signed = g * box.signs[:, None]
    hessian = (signed.mT @ signed) * kernel
    jitters = 1e-15, 1e-14, 1e-13 + 1e-15 * g.shape[2]  # each moves a margin by jitter * alpha
    factor, broken = factorise(hessian.detach(), jitters)
    transposed = torch.cat([factor.mT * box.signs.abs()[:, None], box.bias_signs[:, None]], 1)
    answer = box.solve(Dense(transposed), broken, hessian)
    return answer, signed * answer.w[:, None]


def factorise(hessian: Tensor, jitters: Sequence[float]) -> tuple[Tensor, Tensor]:
    """The Cholesky factor under the first relative jitter that allows one, and the tasks for which
    none does. Those get the identity, since a failed factor would spread NaN."""

    def cholesky(matrix: Tensor, jitter: Tensor | float) -> tuple[Tensor, Tensor]:
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        shift = torch.where(diagonal == 0, 1, jitter * diagonal)
        factor, info = torch.linalg.cholesky_ex(matrix + shift.diag_embed())
        return factor, info != 0

    jitter = hessian.new_full((len(hessian), 1), jitters[0])
    factor, failed = cholesky(hessian, jitter)
    for larger in jitters[1:]:
        if not failed.any():
            return factor, failed
        jitter = jitter.masked_fill(failed[:, None], larger)
        factor, failed = cholesky(hessian, jitter)
    if failed.any():
        factor, _ = cholesky(hessian.masked_fill(failed[:, None, None], 0), jitter)
    return factor, failed
