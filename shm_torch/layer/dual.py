"""The SHM dual (eq. 8.4), H = dd' o (K + 1) o G, as a QP, and its optimum as planes.

H reaches the solvers as a factor, in one of three forms:

- lifted: for the linear kernel, the rows d_i kron(g_i, [y_i, 1]);
- exact: the Cholesky factor of H;
- nystrom: H's columns at some landmark rows, whitened by H among the landmarks.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..shards import Shards
from ..solvers import Answer, Dense
from ..solvers.design import block_entries
from .gates import State
from .gram import Box, factorise
from .inputs import LARGEST, Tasks
from .kernels import choose_landmarks, scale_gamma
from .lifted import solve_in_features, solve_in_rows
from .moments import Measure
from .options import Options
from .planning import Plan

Kernel = Callable[[Tensor, Tensor], Tensor]


def solve(tasks: Tasks, options: Options, plan: Plan, shards: Shards) -> tuple[State, str]:
    """All of a `Solution`'s tensors, each with the full task shape in front, and the solver."""
    shape = tasks.status.shape

    def flat(tensor: Tensor) -> Tensor:
        own = tensor.shape[len(shape) :]
        return tensor.expand((*shape, *own)).reshape(shape.numel(), *own)

    measure = Measure.of(tasks.weight, shards)
    g, state = options.gating.fit(tasks.x.double(), measure, tasks.strength, options.gate_rank)
    state = {name: flat(tensor) for name, tensor in state.items()}
    weight, invalid = flat(tasks.weight), flat(tasks.status)
    present = (weight > 0) & (invalid == 0)[:, None]
    C, signs = flat(tasks.C)[:, None], flat(tasks.signs) * present
    upper = torch.where(C.isinf(), torch.inf, C.nan_to_num(posinf=0) * weight).where(present, 0)
    g, y = flat(g) * present[:, None], flat(tasks.y).double() * present[..., None]
    box = Box(signs, upper, options.fit_bias, plan.solvers, shards)

    if not options.linear and isinstance(options.gamma, str) and isinstance(options.kernel, str):
        state["gamma"] = flat(scale_gamma(tasks.y.double(), measure))

    if plan.form == "lifted":
        answer, W = solve_in_features(g, pad(y, (0, 1), value=1).mT.contiguous(), box)
    else:
        form = _exact if plan.form == "exact" else _nystrom
        answer, W, landmarks = form(g, y, box, plan, partial(options.kernel_matrix, state=state))
        if options.linear:
            W = W @ pad(landmarks, (0, 1), value=1)
        else:
            W, state["support"] = torch.cat([W, W.sum(-1, keepdim=True)], -1), landmarks
    W, state = options.gating.finish(W, state)

    state |= answer.report | {"W": W[..., :-1], "w0": W[..., -1], "b": answer.b}
    state["alpha"], state["total_weight"] = answer.alpha, flat(measure.total)[:, 0, 0]
    state["status"] = invalid.where(invalid > 0, answer.report["status"])
    beyond = flat(measure.count)[:, 0, 0] > plan.landmarks
    state["approximate"] = beyond & (plan.form == "nystrom")
    return {name: t.reshape((*shape, *t.shape[1:])) for name, t in state.items()}, answer.solver


def _exact(
    g: Tensor, y: Tensor, box: Box, plan: Plan, kernel: Kernel
) -> tuple[Answer, Tensor, Tensor]:
    """Also returns W and the landmarks, such that h = g' W (K(landmarks, y) + 1) + b."""
    return *solve_in_rows(g, _sound(kernel(y, y)) + 1, box), y


def _nystrom(
    g: Tensor, y: Tensor, box: Box, plan: Plan, kernel: Kernel
) -> tuple[Answer, Tensor, Tensor]:
    """Returns the same as `_exact`."""
    measure = Measure.of(box.signs.abs(), box.shards)
    chosen = choose_landmarks(torch.cat([g.mT, y], -1), measure, plan.landmarks)
    gates, landmarks = chosen[..., : g.shape[1]].mT, chosen[..., g.shape[1] :]
    among = (gates.mT @ gates) * (_sound(kernel(landmarks, landmarks)) + 1)
    root, broken = factorise(among, [1e-14 * plan.landmarks])
    signed = g * box.signs[:, None]
    size = max(256, block_entries(g.device) // (len(g) * plan.landmarks))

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
