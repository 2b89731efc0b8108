"""The low-rank solver's compiled path, for small tasks on a CPU.

Each solve returns None for a problem that it does not take, which the torch path then gets.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..design import Dense
from ..problem import Problem, Result, verify
from .builds import available, compiled_path

__all__ = ["compiled_path", "solve", "solve_face", "step_work"]

# The limits are on the multiply-adds of one step on one task. They leave out the number of tasks,
# so that a task's path does not depend on its batch.
ROW_WORK = 100  # what a row costs beside the products
SIDE_BY_SIDE = 1.5e5  # a group of larger tasks outgrows the cache, so each gets all the lanes
MAX_WORK = {"avx512": 8.5e6, "avx2": 8.5e6, "portable": 3e6}  # beyond it, float32 BLAS is faster


def solve(problem: Problem) -> Result | None:
    if (call := _bind("solve", problem)) is None:
        return None
    tasks, rows = problem.upper.shape
    results = [np.empty((tasks, 1, size)) for size in (problem.design.width, rows, rows, 1)]
    call(problem.dual_only, *results)
    w, alpha, free, steps = (array[:, 0] for array in results)
    found = map(torch.from_numpy, (alpha, w, free > 0, steps[:, 0].astype(np.int64)))
    return replace(verify(problem, *found), compiled=torch.ones_like(problem.hard))


def solve_face(
    problem: Problem, free: Tensor, stationarity: Tensor, margin: Tensor
) -> tuple[Tensor, Tensor] | None:
    """As `newton.solve_face`."""
    if (call := _bind("solve_face", problem, problem.upper * free, stationarity, margin)) is None:
        return None
    tasks, rows = problem.upper.shape
    w, alpha = np.empty((tasks, 1, problem.design.width)), np.empty((tasks, 1, rows))
    call(w, alpha)
    return torch.from_numpy(w[:, 0]), torch.from_numpy(alpha[:, 0])


def step_work(problem: Problem) -> float:
    rows, width = problem.upper.shape[1], problem.design.width
    return rows * (width**2 / 2 + 4 * width + ROW_WORK) + width**3 / 3


def _bind(function: str, problem: Problem, *more: Tensor) -> Callable[..., None] | None:
    """The compiled `function`, given the problem and `more`, if it is to take them."""
    path, work = compiled_path(), step_work(problem)
    if path is None or work > MAX_WORK[path] or problem.shards.group is not None:
        return None
    factors = vars(problem.design).values()
    arrays = _as_arrays([*factors, problem.upper, problem.norms, problem.ridge, *more])
    if arrays is None:
        return None
    if isinstance(problem.design, Dense):  # as a Kronecker product with ones
        features, signs = arrays[0][:, :-1], arrays[0][:, -1:]
        arrays[:1] = features, np.ones(signs.shape), signs
    one_task = bool(work > SIDE_BY_SIDE)
    return partial(getattr(available()[path], function), torch.get_num_threads(), one_task, *arrays)


def _as_arrays(tensors: list[Tensor]) -> list[np.ndarray] | None:
    """Views (B, lines, length), if all the tensors are plain float64 data on the CPU."""
    plain = all(type(t) is Tensor and t.is_cpu and t.dtype == torch.float64 for t in tensors)
    if not plain or torch.jit.is_tracing():
        return None
    try:  # the wrappers of torch.func pass for plain tensors, but hold no memory of their own
        if all(tensor.data_ptr() for tensor in tensors):
            return [t.numpy() if t.ndim == 3 else t.numpy()[:, None] for t in tensors]
    except RuntimeError:
        pass
    return None
