"""The paper's machine: the module, its solution, gates, kernels, whitening and the dual."""

from .lifted import solve_lifted
from .module import SupportingHyperplaneLayer, check_memory, fit_embedded
from .padding import pad_tasks
from .solution import Solution

__all__ = [
    "Solution",
    "SupportingHyperplaneLayer",
    "check_memory",
    "fit_embedded",
    "pad_tasks",
    "solve_lifted",
]
