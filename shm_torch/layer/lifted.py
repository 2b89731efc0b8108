"""The dual under the linear kernel, for a gate that is ready-made.

Row i is lifted to kron(g_i, y_i), of length D = r k. With fewer rows than that, the solve works on
the N x N Hessian instead.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import solvers
from ..shards import Shards
from ..solvers import Answer, Kronecker, Problem
from .gram import Box, solve_in_rows
from .sharing import flatten_tasks, shared_matmul, unflatten_tasks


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
) -> Lifted:
    """Minimise |W|^2 / 2 + sum_i upper_i max(0, 1 - signs_i (g_i' W y_i + b)), differentiably.

    g is (B, r, N), y (B, k, N), and signs (-1 or +1) and upper are (B, N). All are float64, and
    finite but for `upper`, whose 0 leaves a row out. Nothing is checked, raised or warned of, and
    the batch is not split: that is the caller's to do.
    """
    box = Box(signs * (upper > 0), upper, fit_bias, "lowrank", Shards())
    in_rows = is_wide(g.shape[2], g.shape[1] * y.shape[1])
    answer, W = solve_linear(g, y, box, g.shape[:1], in_rows)
    return Lifted(W, answer.b, answer.status)


def is_wide(rows: int, width: int) -> bool:
    """Whether a task of lifted dimension `width` is better solved in its rows."""
    return width > rows


def solve_linear(
    g: Tensor, y: Tensor, box: Box, tasks: torch.Size, in_rows: bool
) -> tuple[Answer, Tensor]:
    """Also returns W (B, r, k). The B tasks have the shape `tasks`, and may share y (..., k, N)."""
    if not in_rows:
        design = Kronecker(g, flatten_tasks(y, tasks) * box.signs[:, None], box.bias_signs)
        answer = solvers.solve(Problem.build(design, box.upper, box.shards), box.solver)
        return answer, answer.w.unflatten(1, (g.shape[1], -1))
    answer, coefficients = solve_in_rows(g, flatten_tasks(y.mT @ y, tasks), box)
    return answer, flatten_tasks(shared_matmul(unflatten_tasks(coefficients, tasks), y.mT), tasks)
