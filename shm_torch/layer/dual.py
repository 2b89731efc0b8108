"""The SHM dual (eq. 8.4), H = dd' o (K + 1) o G, as a QP, and its optimum as planes.

H reaches the solvers as a factor, in one of three forms:

- lifted: for the linear kernel, the rows d_i kron(g_i, [y_i, 1]);
- exact: the Cholesky factor of H;
- nystrom: H's columns at some landmark rows, whitened by H among the landmarks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import solvers
from ..errors import Status
from ..shards import Shards
from ..solvers import Answer, Dense, Kronecker, Problem
from ..solvers.design import block_entries
from .gates import State
from .inputs import LARGEST, Tasks
from .kernels import choose_landmarks, scale_gamma
from .moments import Measure
from .options import Options
from .planning import Plan

Kernel = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class _Rows:
    """B tasks in float64. Rows that are left out hold zeros."""

    g: Tensor  # (B, r, N)
    y: Tensor  # (B, N, Z)
    signs: Tensor  # (B, N)
    bias_signs: Tensor  # (B, N): zeros when there is no bias
    upper: Tensor  # (B, N)
    shards: Shards

    def solve(self, design: Dense, plan: Plan, broken: Tensor, hessian: Tensor | None) -> Answer:
        upper = self.upper.masked_fill(broken[:, None], 0)
        problem = Problem.build(design, upper, self.shards, dual_only=hessian is not None)
        answer = solvers.solve(problem, plan.solvers, hessian)
        answer.report["status"].masked_fill_(broken, Status.BAD_KERNEL)
        return answer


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
    rows = _Rows(g, y, signs, signs * options.fit_bias, upper, shards)
    del g, y

    if not options.linear and isinstance(options.gamma, str) and isinstance(options.kernel, str):
        state["gamma"] = flat(scale_gamma(tasks.y.double(), measure))

    if plan.form == "lifted":
        answer, W = _lifted(rows, plan)
    else:
        form = _exact if plan.form == "exact" else _nystrom
        answer, W, landmarks = form(rows, plan, partial(options.kernel_matrix, state=state))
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


def _lifted(rows: _Rows, plan: Plan) -> tuple[Answer, Tensor]:
    """Also returns [W, w0]."""
    signs = rows.signs[:, None]
    design = Kronecker(rows.g, torch.cat([rows.y.mT * signs, signs], 1), rows.bias_signs)
    answer = solvers.solve(Problem.build(design, rows.upper, rows.shards), plan.solvers)
    return answer, answer.w.unflatten(1, (rows.g.shape[1], -1))


def _exact(rows: _Rows, plan: Plan, kernel: Kernel) -> tuple[Answer, Tensor, Tensor]:
    """Also returns W and the landmarks, such that h = g' W (K(landmarks, y) + 1) + b."""
    signed = rows.g * rows.signs[:, None]
    jitters = 1e-15, 1e-14, 1e-13 + 1e-15 * rows.y.shape[1]  # each moves a margin by jitter * alpha
    hessian, factor, broken = _factorise(signed, kernel(rows.y, rows.y), jitters)
    transposed = factor.detach().mT * rows.signs.abs()[:, None]
    design = Dense(torch.cat([transposed, rows.bias_signs[:, None]], 1))
    answer = rows.solve(design, plan, broken, hessian)
    return answer, signed * answer.w[:, None], rows.y


def _nystrom(rows: _Rows, plan: Plan, kernel: Kernel) -> tuple[Answer, Tensor, Tensor]:
    """Returns the same as `_exact`."""
    measure = Measure.of(rows.signs.abs(), rows.shards)
    chosen = choose_landmarks(torch.cat([rows.g.mT, rows.y], -1), measure, plan.landmarks)
    g, landmarks = chosen[..., : rows.g.shape[1]].mT, chosen[..., rows.g.shape[1] :]
    _, root, broken = _factorise(g, kernel(landmarks, landmarks), [1e-14 * plan.landmarks])
    signed = rows.g * rows.signs[:, None]
    size = max(256, block_entries(g.device) // (len(g) * plan.landmarks))

    def block(y: Tensor, signed: Tensor, bias_signs: Tensor) -> Tensor:
        columns = (kernel(y, landmarks) + 1) * (signed.mT @ g)
        factor = torch.linalg.solve_triangular(root, columns.mT, upper=False).mT
        return torch.cat([factor, bias_signs[..., None]], 2)

    parts = rows.y.split(size, 1), signed.split(size, 2), rows.bias_signs.split(size, 1)
    answer = rows.solve(Dense(torch.cat(list(map(block, *parts)), 1).mT), plan, broken, None)
    beta = torch.linalg.solve_triangular(root.mT, answer.w[..., None], upper=True)
    return answer, g * beta.mT, landmarks


def _factorise(g: Tensor, K: Tensor, jitters: Sequence[float]) -> tuple[Tensor, Tensor, Tensor]:
    """H = g'g o (K + 1), its Cholesky factor under the first jitter that allows one, and the
    tasks whose K is no kernel. Those get H = 0, since a failed factor would spread NaN."""
    size = K.detach().abs().amax((1, 2))
    sound = (size < LARGEST**2) & ((K - K.mT).detach().abs().amax((1, 2)) <= 1e-6 * size)
    hessian = (g.mT @ g) * (K.where(sound[:, None, None], 0) + 1)

    def cholesky(jitter: Tensor) -> tuple[Tensor, Tensor]:
        diagonal = hessian.diagonal(dim1=1, dim2=2)
        shift = torch.where(diagonal == 0, 1, jitter[:, None] * diagonal)
        factor, info = torch.linalg.cholesky_ex(hessian + shift.diag_embed())
        return factor, info != 0

    jitter, failed = torch.zeros_like(size), torch.ones_like(sound)
    for larger in jitters:
        jitter = jitter.masked_fill(failed, larger)
        factor, failed = cholesky(jitter)
        if not failed.any():
            return hessian, factor, ~sound
    hessian = hessian.masked_fill(failed[:, None, None], 0)
    return hessian, cholesky(jitter)[0], ~sound | failed
