"""The dense dual through `qpth.qp.QPFunction`, with its traps fenced off."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from . import newton
from .newton import FaceInverse
from .polish import polish, retry
from .problem import Problem, Result

_LOCK = threading.Lock()  # qpth keeps a scratch tensor at module level
_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, n)]

# No one scaling serves every problem. Each attempt is the largest unit of alpha, in units of
# 1 / (the Hessian's diagonal), then the ridge that makes Q definite, then the most steps.
_ATTEMPTS = [(1e3, 1e-9, 14), (1e3, 1e-9, 40), (1e7, 1e-12, 50), (1e13, 1e-13, 50), (1, 1e-9, 50)]


def available() -> bool:
    try:
        return find_spec("qpth") is not None
    except ImportError:
        return False


@contextmanager
def _interruptible() -> Iterator[None]:
    """A bare `except` in qpth's steps swallows Ctrl-C, and whatever else a signal handler raises.
    qpth then returns at once, so it is enough to note the exception and raise it again."""
    if threading.current_thread() is not threading.main_thread():  # handlers run only there
        yield
        return
    installed = {number: signal.getsignal(number) for number in _SIGNALS}
    handlers = {number: handler for number, handler in installed.items() if callable(handler)}
    raised: list[BaseException] = []

    def noting(number: Any, frame: Any) -> None:
        try:
            handlers[number](number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    try:
        for number in handlers:
            signal.signal(number, noting)
        yield
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is noting:  # a handler may have installed another
                signal.signal(number, handler)
        if raised:
            raise raised[0]


@contextmanager
def _qp_function(device: torch.device, max_steps: int) -> Iterator[Any]:
    try:
        from qpth.qp import QPFunction
    except ImportError as error:
        raise ImportError(
            "solver='qpth' needs the qpth package. Run `pip install cvxpy` and `pip install "
            "--no-deps qpth`, since a plain `pip install qpth` would downgrade NumPy 2. Or pass "
            "solver='lowrank'."
        ) from error
    # qpth makes its tensors on the default device.
    with _LOCK, torch.device(device), _interruptible():
        yield QPFunction(
            eps=1e-12, verbose=-1, notImprovedLim=10, maxIter=max_steps, check_Q_spd=False
        )


def _hessian(problem: Problem) -> Tensor:
    """FF', plus a multiple of signs signs': that is 0 on the feasible set, and adds rank."""
    transposed = problem.design.dense().transposed.clone()
    transposed[:, -1] *= problem.mean_norm().sqrt()
    return transposed.mT @ transposed


def _equality(signs: Tensor) -> tuple[Tensor, Tensor]:
    """signs' z = 0. If all signs are 0, it pins one extra variable: qpth needs a row of rank 1."""
    empty = 1 - signs.abs().amax(1, keepdim=True)
    return torch.cat([signs, empty], 1)[:, None], torch.zeros_like(empty)


def _padded(Q: Tensor, diagonal: Tensor) -> Tensor:
    """Q + diag(diagonal), with a row for the extra variable of `_equality`."""
    pad = torch.nn.functional.pad
    return pad(Q, (0, 1, 0, 1)) + pad(diagonal, (0, 1), value=1).diag_embed()


def solve(problem: Problem) -> Result:
    problem = replace(problem, design=problem.design.dense())
    result = _attempt(problem, _ATTEMPTS[0])
    for settings in _ATTEMPTS[1:]:
        result = retry(problem, result, partial(_attempt, settings=settings))
    return result


def _attempt(problem: Problem, settings: tuple[float, float, int]) -> Result:
    largest_unit, ridge, max_steps = settings
    tasks, rows = problem.upper.shape
    present = problem.upper > 0
    top = problem.upper.amax(1, keepdim=True)
    unit = torch.minimum(top.where(top > 0, 1), largest_unit / problem.mean_norm())  # of alpha
    Q = _hessian(problem) * unit[..., None]
    Q = _padded(Q, ridge * (Q.diagonal(dim1=1, dim2=2) + 1) + ~present)

    # Rows of weight 0 get 0 <= z <= 1, as qpth needs an interior. Distant bounds are brought near.
    bound = (problem.upper / unit).where(present, 1).clamp_max(100)
    eye = torch.eye(rows, rows + 1, dtype=Q.dtype, device=Q.device).expand(tasks, -1, -1)
    G = torch.cat([-eye, eye], 1)
    h = torch.cat([torch.zeros_like(bound), bound], 1)
    p = torch.nn.functional.pad(-present.to(Q.dtype), (0, 1))
    with _qp_function(Q.device, max_steps) as qp:
        z = _isolating(qp, Q, p, G, h, *_equality(problem.design.signs))

    alpha = torch.minimum(unit * z[:, :-1].nan_to_num(0, 0, 0).clamp_min(0), problem.upper)
    w = problem.lift(alpha)
    w[:, -1] = 0
    w[:, -1] = _best_bias(problem, problem.margins(w))
    return polish(problem, alpha, w, problem.margins(w), rounds=6)


def _isolating(qp: Any, *arguments: Tensor) -> Tensor:
    """One singular pivot costs qpth the whole batch. Halve it until only that task is lost."""
    try:
        z = qp(*arguments)
    except RuntimeError as error:
        if "lu_factor" not in str(error):
            raise
        z = None
    if z is not None:
        return z
    if len(arguments[1]) == 1:
        return torch.zeros_like(arguments[1])
    halves = zip(*(argument.chunk(2) for argument in arguments), strict=True)
    return torch.cat([_isolating(qp, *half) for half in halves])


def _best_bias(problem: Problem, margins: Tensor) -> Tensor:
    """qpth keeps its multipliers to itself. The b of least hinge loss is a weighted quantile."""
    signs = problem.design.signs
    kinks, order = (signs * (1 - margins)).sort(1)
    passed = problem.upper.gather(1, order).cumsum(1)
    positive = (problem.upper * (signs > 0)).sum(1, keepdim=True)
    index = (passed < positive * (1 - 1e-12)).sum(1, keepdim=True)
    return kinks.gather(1, index.clamp_max(kinks.shape[1] - 1))[:, 0]


def face_inverse(problem: Problem) -> FaceInverse:
    """Invert a face's KKT equations (see `newton.face_inverse`) with qpth's backward pass.

    On the whole QP that pass clamps its multipliers and sees the ridge, which costs digits. So
    qpth gets the QP of the verified face alone, where no inequality is active.
    """
    mask, scale = problem.upper.sign(), problem.mean_norm()
    signs = problem.design.signs * mask
    hessian = _hessian(problem) / scale[..., None]
    Q = hessian * mask[:, :, None] * mask[:, None]
    Q = _padded(Q, 1e-11 * (1 + Q.diagonal(dim1=1, dim2=2)) + (1 - mask))
    p = torch.zeros_like(Q[:, 0], requires_grad=True)
    with torch.enable_grad(), _qp_function(Q.device, 1) as qp:
        z = qp(Q, p, torch.zeros_like(Q[:, :1]), torch.ones_like(scale), *_equality(signs))
    count = signs.abs().sum(1, keepdim=True).clamp_min(1)

    def weights(stationarity: Tensor, dalpha: Tensor) -> Tensor:
        return problem.ridge * (stationarity + problem.lift(dalpha))

    def inverse(stationarity: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
        dalpha = -stationarity[:, -1:] * signs / count  # meets the equality
        rest = (margin - problem.margins(weights(stationarity, dalpha))) * mask / scale
        with _LOCK, torch.device(Q.device):
            (step,) = torch.autograd.grad(z, p, torch.nn.functional.pad(-rest, (0, 1)), True)
        dalpha = dalpha + step[:, :-1] * mask
        dw = weights(stationarity, dalpha)
        dw[:, -1:] += ((margin - problem.margins(dw)) * signs).sum(1, keepdim=True) / count
        return dw, dalpha

    return inverse


solve_face = partial(newton.solve_face, invert=face_inverse)
