"""The linear systems of the solvers, each through one (D + 1) x (D + 1) Cholesky factor."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .problem import Problem

# Maps the residuals (stationarity, margin) to a step (in w, in alpha).
FaceInverse = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class NormalSystem:
    """Solves with diag(ridge) + A' diag(theta) A. A task whose factor fails gets steps of 0."""

    def __init__(self, problem: Problem, gram: Tensor, damping: Tensor | float = 1) -> None:
        matrix = problem.shards.sum(gram)
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        # The relative shift keeps the factor alive where rounding has swallowed the ridge.
        diagonal.add_(problem.ridge).mul_(1 + 4 * torch.finfo(matrix.dtype).eps * damping)
        diagonal.masked_fill_(diagonal == 0, 1)
        self.factor, info = torch.linalg.cholesky_ex(matrix.mT)
        self.shards, self.failed = problem.shards, problem.shards.agree(info != 0)

    def solve(self, rhs: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self.factor, rhs[..., None], upper=False)
        step = torch.linalg.solve_triangular(self.factor.mT, half, upper=True)[..., 0]
        return self.shards.agree(step).masked_fill(self.failed[:, None], 0)


def restrict(problem: Problem, free: Tensor, count: int) -> tuple[Problem, Tensor]:
    """The face on which only the `free` rows move, and their indices. No task has over `count`."""
    chosen, rows = free.to(problem.upper.dtype).topk(
        max(1, min(count, free.shape[1])), sorted=False
    )
    design, norms = problem.design.take(rows).compact(), problem.norms.gather(1, rows)
    upper = problem.upper.gather(1, rows) * chosen
    return replace(problem, design=design, upper=upper, norms=norms), rows


def face_inverse(face: Problem) -> FaceInverse:
    """Approximately invert a face's KKT equations:

        ridge * dw - A' dalpha = stationarity        A dw = margin

    They are singular when rows repeat or outnumber D, so the second gets a small proximal term.
    Iterative refinement then removes its effect.
    """
    theta = torch.minimum(1e10 / (face.norms + face.mean_norm()), 1e12 * face.upper)
    system = NormalSystem(face, face.design.gram(theta))

    def inverse(stationarity: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
        dw = system.solve(stationarity + face.lift(theta * margin))
        return dw, theta * (margin - face.margins(dw))

    return inverse


def refine(
    face: Problem,
    inverse: FaceInverse,
    start: tuple[Tensor, Tensor],
    targets: tuple[Tensor, Tensor | float],
) -> tuple[Tensor, Tensor]:
    """From `start`, approach ridge * w - A' alpha = targets[0] and A w = targets[1]."""
    w, alpha = start
    for _ in range(2):
        stationarity = targets[0] + face.lift(alpha) - face.ridge * w
        dw, dalpha = inverse(stationarity, targets[1] - face.margins(w))
        w, alpha = w + dw, alpha + dalpha
    return w, alpha


def solve_face(
    problem: Problem,
    free: Tensor,
    stationarity: Tensor,
    margin: Tensor,
    invert: Callable[[Problem], FaceInverse] = face_inverse,
) -> tuple[Tensor, Tensor]:
    """The w (B, D + 1) and alpha (B, N), 0 off the `free` rows, that meet

    ridge * w - A' alpha = stationarity        A w = margin, on the free rows
    """
    face, rows = restrict(problem, free, int(free.sum(1).max()))
    inverse, targets = invert(face), (stationarity, (margin * free).gather(1, rows))
    w, alpha = refine(face, inverse, inverse(*targets), targets)
    return w, torch.zeros_like(margin).scatter_(1, rows, alpha)
