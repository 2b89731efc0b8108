"""The paper's machine: the module, its solution, gates, kernels, whitening and the dual."""

from .lifted import solve_lifted
from .module import SupportingHyperplaneLayer, fit_embedded
from .padding import pad_tasks
from .solution import Solution

__all__ = ["Solution", "SupportingHyperplaneLayer", "fit_embedded", "pad_tasks", "solve_lifted"]
