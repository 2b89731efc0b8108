"""What the two estimators share: predictions from margins, and safe fitting."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ..explanation import Explanation
from ..saving import FORMAT, check_format
from .inputs.tables import column_names, count_rows
from .targets import encode_labels


class MarginClassifier(ClassifierMixin, BaseEstimator, ABC):
    """A classifier that predicts from calibrated margins, and can explain them."""

    # Under metadata routing, `fit` takes both without being asked.
    __metadata_request__fit = {"sample_weight": True, "groups": True}  # noqa: RUF012

    classes_: Any
    column_labels_: list[Any] | None
    _format: int
    _fit: Callable[..., None]

    @abstractmethod
    def _explain(self, X: Any) -> Explanation: ...

    @abstractmethod
    def _margins(self, X: Any) -> np.ndarray: ...

    def explain(self, X: Any) -> Explanation:
        """Each base model's weight and contribution. They add up to `decision_function`.

        Their shape is (N, models) for two classes, and otherwise (N, classes, models).
        """
        check_is_fitted(self)
        return self._explain(X)

    def decision_function(self, X: Any) -> np.ndarray:
        """Calibrated margins: the logits of `predict_proba`."""
        check_is_fitted(self)
        return self._explain(X).margin if self._format == 1 else self._margins(X)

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

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classes_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.get("_format", FORMAT))
        super().__setstate__(state)

    @property
    def _multilabel(self) -> bool:
        return isinstance(self.classes_, list)

    def _fit_whole(self, *arguments: Any) -> Self:
        """Fit a copy and then become it, so that a failure or an interrupt loses nothing."""
        fresh: Any = object.__new__(type(self))
        vars(fresh).update((name, value) for name, value in vars(self).items() if name[-1] != "_")
        fresh._format = FORMAT
        fresh._fit(*arguments)
        self.__dict__ = vars(fresh)
        return self

    def _check_columns(self, X: Any, reset: bool) -> None:
        """scikit-learn checks the names of columns only if they are text."""
        labels = column_names(X)
        if not reset and labels and labels == self.column_labels_:
            return
        validate_data(self, X, reset=reset, skip_check_array=True)
        if reset:
            self.column_labels_ = labels
            if labels and all(isinstance(label, str) for label in labels):
                # Older scikit-learn does not find the names in every kind of frame.
                self.feature_names_in_ = np.array(labels, dtype=object)
        elif labels and self.column_labels_ and labels != self.column_labels_:
            raise ValueError(
                "X's columns have been renamed or reordered since the fit. Pass the same ones in "
                f"the same order; they began with {self.column_labels_[:5]}."
            )

    def _encode_labels(self, X: Any, y: Any) -> np.ndarray:
        """Set `classes_`. Returns class indices (N,), or a multilabel indicator matrix."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        self.classes_, labels = encode_labels(y, count_rows(X))
        return labels


def draw_seed(random_state: Any) -> int:
    """None takes fresh entropy, and so leaves NumPy's global generator alone."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**30))
    return int(np.random.default_rng(random_state).integers(2**30))
