"""The scikit-learn estimators."""

from .classifier import SHMClassifier
from .regressor import SHMStackingRegressor
from .stacking import SHMStackingClassifier

__all__ = ["SHMClassifier", "SHMStackingClassifier", "SHMStackingRegressor"]
