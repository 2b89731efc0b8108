"""The SHM dual (eq. 8.4), H = dd' o (K + 1) o G, as a QP, and its optimum as planes.

H reaches the solvers as a factor, in one of three forms:

- lifted: for the linear kernel, the rows d_i kron(g_i, [y_i, 1]);
- exact: the Cholesky factor of H;
- nystrom: H's columns at some landmark rows, whitened by H among the landmarks.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..solvers import Answer, Dense
from ..solvers.design import block_entries
from .gram import Box, factorise, solve_in_rows
from .inputs import LARGEST, Tasks
from .kernels import choose_landmarks, scale_gamma
from .lifted import solve_tall, solve_wide
from .moments import Measure
from .optimum import Optimum
from .options import Options
from .planning import SolvePlan
from .sharing import flatten_tasks, unflatten_tasks

Kernel = Callable[[Tensor, Tensor], Tensor]


def solve(tasks: Tasks, g: Tensor, measure: Measure, options: Options, plan: SolvePlan) -> Optimum:
    """The optimum in the coordinates of g (..., r, N)."""
    shape = tasks.status.shape
    flat = partial(flatten_tasks, tasks=shape)
    present = (tasks.weight > 0) & (tasks.status == 0)[..., None]
    upper = _bounds(tasks.C[..., None], tasks.weight, options).where(present, 0)
    signs = tasks.signs * present
    box = Box(flat(signs), flat(upper), options.fit_bias, plan.solver, measure.shards)
    if not (g.is_cpu and present.all()):  # elsewhere, asking would cost a host sync
        g = g * present[..., None, :]
    g = flat(g)

    support = gamma = None
    if options.linear and plan.form == "exact":
        answer, W, w0 = solve_wide(g, tasks.y.double(), box, shape, constant=1)
    elif options.linear:
        answer, W = solve_tall(g, flat(pad(tasks.y.mT, (0, 0, 0, 1), value=1).double()), box)
        W, w0 = W[..., :-1], W[..., -1]
    else:
        y = tasks.y.double()
        if isinstance(options.gamma, str) and isinstance(options.kernel, str):
            gamma = flat(scale_gamma(y, measure))
        y, kernel = flat(y * present[..., None]), partial(options.kernel_matrix, scale=gamma)
        if plan.form == "exact":
            (answer, W), support = solve_in_rows(g, _sound(kernel(y, y)) + 1, box), y
        else:
            answer, W, support = _nystrom(g, y, box, kernel, plan.landmarks)
        w0 = W.sum(-1)  # w0 goes with the 1 in K + 1

    invalid = flat(tasks.status)
    exact_up_to = plan.landmarks if plan.form == "nystrom" else torch.inf
    optimum = Optimum(
        W=W,
        w0=w0,
        b=answer.b,
        alpha=answer.alpha,
        total_weight=flat(measure.total[..., 0, 0]),
        status=invalid.where(invalid > 0, answer.status),
        objective=answer.objective,
        gap=answer.gap,
        steps=answer.steps,
        approximate=flat(measure.count[..., 0, 0] > exact_up_to),
        compiled=answer.compiled,
        support=support,
        gamma=gamma,
    )
    return optimum.map(partial(unflatten_tasks, tasks=shape))


def _bounds(C: Tensor, weight: Tensor, options: Options) -> Tensor:
    """C times the weights. An infinite C stays out of the product, whose gradient would be NaN."""
    if not isinstance(options.C, Tensor) and math.isfinite(options.C):
        return C * weight
    return torch.where(C.isinf(), torch.inf, C.nan_to_num(posinf=0) * weight)


def _nystrom(
    g: Tensor, y: Tensor, box: Box, kernel: Kernel, count: int
) -> tuple[Answer, Tensor, Tensor]:
    """Also returns W and `count` landmarks, such that h = g' W (K(landmarks, y) + 1) + b."""
    measure = Measure.of(box.signs.abs(), box.shards)
    chosen = choose_landmarks(torch.cat([g.mT, y], -1), measure, count)
    gates, landmarks = chosen[..., : g.shape[1]].mT, chosen[..., g.shape[1] :]
    among = (gates.mT @ gates) * (_sound(kernel(landmarks, landmarks)) + 1)
    root, broken = map(box.shards.agree, factorise(among, [1e-14 * count]))
    signed = g * box.signs[:, None]
    size = max(256, block_entries(g.device) // (len(g) * count))

    def block(y: Tensor, signed: Tensor, bias_signs: Tensor) -> Tensor:
        columns = (kernel(y, landmarks) + 1) * (signed.mT @ gates)
        factor = torch.linalg.solve_triangular(root, columns.mT, upper=False).mT
        return torch.cat([factor, bias_signs[..., None]], 2)

    parts = y.split(size, 1), signed.split(size, 2), box.bias_signs.split(size, 1)
    answer = box.solve(Dense(torch.cat(list(map(block, *parts)), 1).mT), broken)
    beta = torch.linalg.solve_triangular(root.mT, answer.w[..., None], upper=True)
    return answer, gates * beta.mT, landmarks


def _sound(K: Tensor) -> Tensor:
    """K, or where it is not finite and symmetric, a finite matrix that has no factor either."""
    size = K.detach().abs().amax((-2, -1), keepdim=True)
    asymmetry = (K - K.mT).detach().abs().amax((-2, -1), keepdim=True)
    return K.where((size < LARGEST**2) & (asymmetry <= 1e-6 * size), -2)
