"""The dual under the linear kernel, for a gate that is ready-made.

Row i is lifted to kron(g_i, y_i), of length D = r k. With fewer rows than that, the solve works on
the N x N Hessian instead.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .. import solvers
from ..shards import Shards
from ..solvers import Answer, Kronecker, Problem
from .gram import Box, solve_gram


class Lifted(NamedTuple):
    W: Tensor  # (B, r, k)
    b: Tensor  # (B,)
    status: Tensor  # (B,) `Status` codes


def solve_lifted(
    g: Tensor,
    y: Tensor,
    signs: Tensor,
    upper: Tensor,
    fit_bias: bool,
    solver_names: Sequence[str] = ("lowrank",),
) -> Lifted:
    """Minimise |W|^2 / 2 + sum_i upper_i max(0, 1 - signs_i (g_i' W y_i + b)), differentiably.

    g is (B, r, N), y (B, k, N), and signs (-1 or +1) and upper are (B, N). All are float64, and
    finite but for `upper`, whose 0 leaves a row out. Nothing is checked, raised or warned of, and
    the batch is not split: that is the caller's to do.
    """
    box = Box(signs * (upper > 0), upper, fit_bias, list(solver_names), Shards())
    if is_wide(g.shape[2], g.shape[1] * y.shape[1]):
        answer, coefficients = solve_in_rows(g, y.mT @ y, box)
        W = coefficients @ y.mT
    else:
        answer, W = solve_in_features(g, y, box)
    return Lifted(W, answer.b, answer.report["status"])


def is_wide(rows: int, width: int) -> bool:
    """Whether a task of lifted dimension `width` is better solved in its rows."""
    return width > rows


def solve_in_features(g: Tensor, y: Tensor, box: Box) -> tuple[Answer, Tensor]:
    """Also returns W (B, r, k)."""
    design = Kronecker(g, y * box.signs[:, None], box.bias_signs)
    answer = solvers.solve(Problem.build(design, box.upper, box.shards), box.solvers)
    return answer, answer.w.unflatten(1, (g.shape[1], -1))


def solve_in_rows(g: Tensor, kernel: Tensor, box: Box) -> tuple[Answer, Tensor]:
    """Also returns the coefficients (B, r, N) of the rows: h = g' coefficients K(rows, y) + b."""
    signed = g * box.signs[:, None]
    answer = solve_gram((signed.mT @ signed) * kernel, box)
    return answer, signed * answer.w[:, None]
