"""What the two classifiers share: labels, class weights, and predictions from margins."""

from typing import Any

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import ClassifierMixin

from ..head import SHMHead
from .base import HeadEstimator
from .head_calls import head_options
from .targets import (
    encode_labels,
    index_labels,
    learn_class_weights,
    require_two_classes,
    weigh_classes,
)


class MarginClassifier(ClassifierMixin, HeadEstimator):
    """A classifier that predicts from calibrated margins."""

    class_weight: Any
    classes_: Any

    def decision_function(self, X: Any) -> np.ndarray:
        """Calibrated margins: the logits of `predict_proba`."""
        return self._evaluate(X)

    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each class; for multilabel targets, for each label."""
        margins = self.decision_function(X)
        if margins.ndim == 1:
            return expit(np.column_stack([-margins, margins]))
        return expit(margins) if self._multilabel else softmax(margins, 1)

    def predict(self, X: Any) -> np.ndarray:
        margins = self.decision_function(X)
        if self._multilabel:
            return (margins > 0).astype(self.classes_[0].dtype)
        return self.classes_[(margins > 0).astype(int) if margins.ndim == 1 else margins.argmax(1)]

    def predict_set(self, X: Any, coverage: float = 0.9) -> np.ndarray:
        """A bool for each of `classes_`. The set holds the true class for `coverage` of rows, or
        that share of the true labels of multilabel targets."""
        return self._ask("predict_set", X, coverage=coverage)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    @property
    def _multilabel(self) -> bool:
        return isinstance(self.classes_, list)

    def _classes(self) -> np.ndarray | None:
        return None if self._multilabel else self.classes_

    def _read_targets(self, y: Any, rows: int) -> np.ndarray:
        self.classes_, labels = encode_labels(y, rows)
        return labels

    def _read_outcomes(self, y: Any, rows: int) -> tuple[np.ndarray, Any]:
        labels = index_labels(y, rows, self.classes_)
        return labels, weigh_classes(getattr(self, "class_weights_", []), labels, self.classes_)

    def _check_head_options(self) -> None:
        SHMHead(**head_options(self, 0))

    def _head_weight(self, weight: np.ndarray, y: np.ndarray) -> np.ndarray:
        self.class_weights_ = learn_class_weights(self.class_weight, y, self.classes_)
        weight = weight * weigh_classes(self.class_weights_, y, self.classes_)
        require_two_classes(y[weight > 0])
        return weight
