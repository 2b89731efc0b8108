"""What the two estimators share: targets, predictions from margins, and safe fitting."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from ..explanation import Explanation
from ..saving import FORMAT, check_format
from .encoding import is_frame


class MarginClassifier(ClassifierMixin, BaseEstimator, ABC):
    """A classifier whose calibrated margins come from `explain`."""

    # Under metadata routing, `fit` takes both without being asked.
    __metadata_request__fit = {"sample_weight": True, "groups": True}  # noqa: RUF012

    classes_: Any
    _fit: Callable[..., None]

    @abstractmethod
    def _explain(self, X: Any) -> Explanation: ...

    def explain(self, X: Any) -> Explanation:
        """Each base model's weight and contribution. They add up to `decision_function`.

        Their shape is (N, models) for two classes, and otherwise (N, classes, models).
        """
        check_is_fitted(self)
        return self._explain(X)

    def decision_function(self, X: Any) -> np.ndarray:
        """Calibrated margins: the logits of `predict_proba`."""
        return self.explain(X).margin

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
        fresh._fit(*arguments)
        self.__dict__ = vars(fresh) | {"_format": FORMAT}
        return self

    def _check_columns(self, X: Any, reset: bool) -> None:
        """scikit-learn checks the names of columns only if they are text."""
        validate_data(self, X, reset=reset, skip_check_array=True)
        labels = list(X.columns) if is_frame(X) else None
        if reset:
            self.column_labels_ = labels
        elif labels and self.column_labels_ and labels != self.column_labels_:
            raise ValueError(
                "X's columns have been renamed or reordered since the fit. Pass the same ones in "
                f"the same order; they began with {self.column_labels_[:5]}."
            )

    def _encode_labels(self, y: Any, rows: int, classes: Any = None) -> np.ndarray:
        """Set `classes_`. Returns class indices (N,), or a multilabel indicator matrix."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        y = check_array(
            y.toarray() if sparse.issparse(y) else np.asarray(y),
            ensure_2d=False,
            dtype=None,
            input_name="y",
        )
        if y.dtype == object and all(isinstance(v, int | np.integer | np.bool_) for v in y.flat):
            y = np.array(y.tolist())
        if len(y) != rows:
            raise ValueError(f"X and y have inconsistent numbers of samples: {rows} and {len(y)}.")
        check_classification_targets(y)
        if type_of_target(y) == "multilabel-indicator":
            if not np.isin(y, (0, 1)).all():
                raise ValueError("Multilabel targets must be 0 or 1.")
            self.classes_ = [np.array([0, 1], dtype=y.dtype) for _ in y.T]
            return y.astype(int)
        y = column_or_1d(y, warn=True)
        self.classes_ = np.unique(y) if classes is None else classes
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]}. Fit on two or more.")
        return np.searchsorted(self.classes_, y)


def check_weights(sample_weight: Any, rows: int) -> np.ndarray:
    weight = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=float)
    if weight.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight has shape {weight.shape}, but X has {rows} rows.")
    if not np.isfinite(weight).all() or (weight < 0).any() or not weight.any():
        raise ValueError("sample_weight must be finite and >= 0, and the weights not all zero.")
    return weight * np.ones(rows)


def draw_seed(random_state: Any) -> int:
    """None takes fresh entropy, and so leaves NumPy's global generator alone."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**30))
    return int(np.random.default_rng(random_state).integers(2**30))
