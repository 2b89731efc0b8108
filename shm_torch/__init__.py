"""Ensemble stacking with the supporting hyperplane machine."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .ensemble import AdaptedEnsemble, SHMEnsemble
from .errors import ConvergenceWarning, Status
from .explanation import Explanation
from .head import Adapted, SHMHead, SHMRegressionHead
from .layer import Solution, SupportingHyperplaneLayer, pad_tasks
from .legacy import register_old_paths
from .solvers.compiled import compiled_path

if TYPE_CHECKING:
    from .estimators import SHMClassifier, SHMStackingClassifier, SHMStackingRegressor

__all__ = [
    "Adapted",
    "AdaptedEnsemble",
    "ConvergenceWarning",
    "Explanation",
    "SHMClassifier",
    "SHMEnsemble",
    "SHMHead",
    "SHMRegressionHead",
    "SHMStackingClassifier",
    "SHMStackingRegressor",
    "Solution",
    "Status",
    "SupportingHyperplaneLayer",
    "compiled_path",
    "pad_tasks",
]

register_old_paths()


def __getattr__(name: str) -> Any:
    # On first use, so that the torch side waits for neither scikit-learn nor matplotlib.
    if name in ("SHMClassifier", "SHMStackingClassifier", "SHMStackingRegressor"):
        return getattr(import_module(".estimators", __name__), name)
    if name == "plotting":
        return import_module(".plotting", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
