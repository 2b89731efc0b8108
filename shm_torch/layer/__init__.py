"""The paper's machine: the module, its solution, gates, kernels, whitening and the dual."""

from .module import SupportingHyperplaneLayer
from .padding import pad_tasks
from .solution import Solution

__all__ = ["Solution", "SupportingHyperplaneLayer", "pad_tasks"]
