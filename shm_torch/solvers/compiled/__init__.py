"""The low-rank solver's compiled path, for small tasks on a CPU.

Each function returns None for a problem that it does not take, which the torch path then gets.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..design import Kronecker
from ..problem import Problem, Result, verify
from .builds import chosen, compiled_path

__all__ = ["compiled_path", "solve", "solve_face"]

ROW_WORK = 100  # what a step spends on a row beside the products, in multiply-adds
MAX_WORK = 2e6  # of one step. Beyond it, BLAS is faster on a task that is alone in its lanes.


def solve(problem: Problem) -> Result | None:
    build = chosen()
    if build is None or not _is_small(problem) or (inputs := _arrays(problem)) is None:
        return None
    tasks, rows = problem.upper.shape
    results = [np.empty((tasks, 1, size)) for size in (problem.design.width, rows, rows, 1)]
    build.solve(torch.get_num_threads(), *inputs, problem.dual_only, *results)
    w, alpha, free, steps = (array[:, 0] for array in results)
    found = map(torch.from_numpy, (alpha, w, free > 0, steps[:, 0].astype(np.int64)))
    return replace(verify(problem, *found), compiled=torch.ones_like(problem.hard))


def solve_face(
    problem: Problem, free: Tensor, stationarity: Tensor, margin: Tensor
) -> tuple[Tensor, Tensor] | None:
    """As `newton.solve_face`."""
    build = chosen()
    if build is None or not _is_small(problem):
        return None
    if (inputs := _arrays(problem, problem.upper * free, stationarity, margin)) is None:
        return None
    tasks, rows = problem.upper.shape
    w, alpha = np.empty((tasks, 1, problem.design.width)), np.empty((tasks, 1, rows))
    build.solve_face(torch.get_num_threads(), *inputs, w, alpha)
    return torch.from_numpy(w[:, 0]), torch.from_numpy(alpha[:, 0])


def _is_small(problem: Problem) -> bool:
    """By the task's shape alone, so that its path does not depend on the size of its batch."""
    rows, width = problem.upper.shape[1], problem.design.width
    return rows * (width**2 / 2 + 4 * width + ROW_WORK) + width**3 / 3 <= MAX_WORK


def _arrays(problem: Problem, *more: Tensor) -> list[np.ndarray] | None:
    """Views (B, lines, length) of the problem and of `more`, if all lie in this process's RAM."""
    design = problem.design
    factors = list(vars(design).values())
    tensors = [*factors, problem.upper, problem.norms, problem.ridge, *more]
    if problem.shards.group is not None or torch.jit.is_tracing():
        return None
    if not all(type(t) is Tensor and t.is_cpu and t.dtype == torch.float64 for t in tensors):
        return None
    try:  # the wrappers of torch.func pass for plain tensors, but hold no memory of their own
        if not all(tensor.data_ptr() for tensor in tensors):
            return None
        arrays = [t.numpy() if t.ndim == 3 else t.numpy()[:, None] for t in tensors]
    except RuntimeError:
        return None
    if isinstance(design, Kronecker):
        return arrays
    features, signs = arrays[0][:, :-1], arrays[0][:, -1:]
    return [features, np.ones(signs.shape), signs, *arrays[1:]]
