"""The scikit-learn estimators."""

from .classifier import SHMClassifier
from .stacking import SHMStackingClassifier

__all__ = ["SHMClassifier", "SHMStackingClassifier"]
