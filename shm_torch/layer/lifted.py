"""The dual under the linear kernel, for a gate that is ready-made.

Row i is lifted to kron(g_i, y_i), of length D = r k. With fewer rows than that, the solve works on
the N x N Hessian instead.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import solvers
from ..shards import Shards
from ..solvers import Answer, Kronecker, Problem
from ..solvers.batch import Batch
from ..solvers.design import DENSE_ENTRIES
from ..solvers.problem import CLOSE
from ..tracing import Function
from .gram import Box, solve_in_rows
from .sharing import flatten_tasks, select_tasks, shared_matmul, unflatten_tasks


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
    if is_wide(g.shape[2], g.shape[1] * y.shape[1]):
        answer, W, _ = solve_wide(g, y.mT, box, g.shape[:1], constant=0)
    else:
        answer, W = solve_tall(g, y, box)
    return Lifted(W, answer.b, answer.status)


def is_wide(rows: int, width: int) -> bool:
    """Whether a task of lifted dimension `width` is better solved in its rows."""
    return width > rows


def solve_tall(g: Tensor, y: Tensor, box: Box) -> tuple[Answer, Tensor]:
    """From y (B, k, N). Also returns W (B, r, k)."""
    design = Kronecker(g, y * box.signs[:, None], box.bias_signs)
    answer = solvers.solve(Problem.build(design, box.upper, box.shards), box.solver)
    return answer, answer.w.unflatten(1, (g.shape[1], -1))


def solve_wide(
    g: Tensor, y: Tensor, box: Box, tasks: torch.Size, constant: int
) -> tuple[Answer, Tensor, Tensor]:
    """From y (..., N, k), which the B tasks of shape `tasks` may share, and which is too large to
    copy for one more column that holds `constant`. Also returns W (B, r, k), and that column's."""
    kernel = flatten_tasks(_RowProducts.apply(y) + constant**2, tasks)
    answer, coefficients = solve_in_rows(g, kernel, box)
    W = flatten_tasks(shared_matmul(unflatten_tasks(coefficients, tasks), y), tasks)
    found = _Found(answer, W, constant * coefficients.sum(-1))

    # The Hessian squares the data's condition number. The few tasks that suffer from that, under a
    # huge C or a large offset in y, start again from their lifted rows, if those can be held.
    norms = g.detach().square().sum(1) * kernel.detach().diagonal(dim1=1, dim2=2)
    rounding = torch.finfo(g.dtype).eps * (answer.alpha.detach() * norms).sum(1)  # of a margin
    rough = ((answer.status != 0) | (answer.gap + rounding > CLOSE)).nonzero()[:, 0]
    at_once = DENSE_ENTRIES // (W.shape[1:].numel() * g.shape[2])
    for part in rough.split(at_once) if at_once and len(rough) else ():
        rows = pad(select_tasks(y, tasks, part).mT, (0, 0, 0, 1), value=constant)
        found = found.improve(part, *solve_tall(g[part], rows, box.select(part)))
    return found.answer, found.W, found.w0


@dataclass(frozen=True)
class _Found(Batch):
    answer: Answer
    W: Tensor
    w0: Tensor

    def improve(self, tasks: Tensor, later: Answer, both: Tensor) -> "_Found":
        """Take a later answer for `tasks`, with its [W, w0], unless only the first converged."""
        first = self.select(tasks)
        later = replace(later, w=first.answer.w, steps=later.steps + first.answer.steps)
        better = (later.status == 0) | (first.answer.status != 0)
        return self.update(tasks, _Found(later, both[..., :-1], both[..., -1]).where(better, first))


class _RowProducts(Function):
    """y @ y.mT. Autograd would not see the symmetry, and take twice the products to go back."""

    generate_vmap_rule = True

    @staticmethod
    def forward(y: Tensor) -> Tensor:
        return y @ y.mT

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], _: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return (grad + grad.mT) @ ctx.saved_tensors[0]

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        half = tangent @ ctx.saved_tensors[0].mT
        return half + half.mT
