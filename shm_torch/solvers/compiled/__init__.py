"""The low-rank solver's compiled path, for small tasks on a CPU.

Each solve returns None for a problem that it does not take, which the torch path then gets.
"""

from collections.abc import Callable
from dataclasses import replace
from types import ModuleType

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from ..design import Dense, Design
from ..problem import Problem, Result, verify
from .builds import available, compiled_path

__all__ = ["compiled_path", "solve", "solve_face", "step_work"]

# The limits are on the multiply-adds of one step on one task. They leave out the number of tasks,
# so that a task's path does not depend on its batch.
ROW_WORK = 100  # what a row costs beside the products
SIDE_BY_SIDE = 1.5e5  # a group of larger tasks outgrows the cache, so each gets all the lanes
MAX_WORK = {"avx512": 8.5e6, "avx2": 8.5e6, "portable": 3e6}  # beyond it, float32 BLAS is faster


def solve(problem: Problem) -> Result | None:
    if (build := _build_for(problem)) is None:
        return None
    upper = problem.upper
    w, steps = upper.new_empty(problem.ridge.shape), upper.new_empty(len(upper), 1)
    alpha, free = upper.new_empty(upper.shape), upper.new_empty(upper.shape)
    _call(build.solve, problem, problem.dual_only, w, alpha, free, steps)
    result = verify(problem, alpha, w, free.bool(), steps[:, 0].long())
    return replace(result, compiled=torch.ones_like(problem.hard))


def solve_face(
    problem: Problem, free: Tensor, stationarity: Tensor, margin: Tensor
) -> tuple[Tensor, Tensor] | None:
    """As `newton.solve_face`."""
    freedom = problem.upper * free
    if (build := _build_for(problem, freedom, stationarity, margin)) is None:
        return None
    w, alpha = freedom.new_empty(problem.ridge.shape), freedom.new_empty(freedom.shape)
    _call(build.solve_face, problem, freedom, stationarity, margin, w, alpha)
    return w, alpha


def step_work(problem: Problem) -> float:
    rows, width = problem.upper.shape[1], problem.design.width
    return rows * (width**2 / 2 + 4 * width + ROW_WORK) + width**3 / 3


def _build_for(problem: Problem, *more: Tensor) -> ModuleType | None:
    """The build to use, if the compiled code is to take these."""
    path = compiled_path()
    if path is None or step_work(problem) > MAX_WORK[path]:
        return None
    if problem.shards.group is not None or torch.jit.is_tracing():
        return None
    tensors = [*vars(problem.design).values(), problem.upper, problem.norms, problem.ridge, *more]
    fresh = problem.upper.new_empty(1)  # under a transform or a mode, even this may be a wrapper
    return available()[path] if all(map(_is_plain, [*tensors, fresh])) else None


def _is_plain(tensor: Tensor) -> bool:
    """Whether the tensor is float64 data on the CPU, and its memory all that there is to it."""
    if type(tensor) is not Tensor or not tensor.is_cpu or tensor.dtype != torch.float64:
        return False
    if tensor.is_neg() or (tensor.requires_grad and torch.is_grad_enabled()):
        return False
    try:  # the wrappers of torch.func pass for plain tensors, but hold no memory of their own
        return tensor.data_ptr() != 0
    except RuntimeError:
        return False


def _call(function: Callable[..., None], problem: Problem, *more: Tensor | bool) -> None:
    """Run a function of module.cpp. It writes its results into the last of `more`."""
    arguments = *_factors(problem.design), problem.upper, problem.norms, problem.ridge, *more
    packed = (to_dlpack(value) if isinstance(value, Tensor) else value for value in arguments)
    function(torch.get_num_threads(), step_work(problem) > SIDE_BY_SIDE, *packed)


def _factors(design: Design) -> tuple[Tensor, Tensor, Tensor]:
    """Left, right and signs. A dense design is a Kronecker product with ones."""
    if isinstance(design, Dense):
        return design.transposed[:, :-1], torch.ones_like(design.signs), design.signs
    return design.left, design.right, design.signs
