"""What the estimators share: safe fitting and saving, and predictions from a head."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ..explanation import Explanation
from ..report import Report
from ..saving import FORMAT, check_format
from .forks import one_thread_if_forked
from .head_calls import HeadInputs, SavedHead, head_explanation, head_outputs
from .inputs import GateReport
from .inputs.tables import column_names, count_rows
from .targets import encode_labels, require_two_classes, weigh_classes
from .task_column import TaskColumn


class HeadEstimator(BaseEstimator, ABC):
    """An estimator that encodes X for a head, and answers what the head does."""

    # Under metadata routing, `fit` takes both without being asked.
    __metadata_request__fit = {"sample_weight": True, "groups": True}  # noqa: RUF012

    column_labels_: list[Any] | None
    head_: Any
    task_column: Any
    _format: int
    _fit: Callable[..., None]

    @abstractmethod
    def _encode(self, X: Any) -> HeadInputs: ...

    @abstractmethod
    def _names(self) -> list[str]:
        """Of the base models."""

    @abstractmethod
    def _read_targets(self, y: Any, rows: int) -> np.ndarray:
        """y in one of the forms that `targets` describes."""

    def explain(self, X: Any) -> Explanation:
        """Each base model's weight and contribution. With the offset, the contributions add up to
        `decision_function`, or to a regressor's `predict`.

        Their shape is (N, models) for two classes or one target, and otherwise (N, K, models).
        """
        check_is_fitted(self)
        with one_thread_if_forked():
            return self._explain(X)

    def report(self) -> Report:
        """How each model, their mean and the stack did on held-out rows, and what gates them."""
        check_is_fitted(self)
        if self._format == 1:
            raise ValueError("This fit was made by shm_torch 1.0, which kept no report. Fit again.")
        return self.head_.report().with_notes(self.gate_report_.summary())

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "cv_results_")

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "head_" in state:
            state["head_"] = SavedHead.of(state["head_"])
        if "gate_report_" in state:  # skops takes only simple keys, and a column's name may be any
            state["gate_report_"] = list(state["gate_report_"].items())
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.get("_format", FORMAT))
        state = {"task_column": None} | state  # which earlier releases did not have
        if isinstance(state.get("head_"), SavedHead):
            with one_thread_if_forked():
                state["head_"] = state["head_"].restore()
        if "gate_report_" in state:
            state["gate_report_"] = GateReport(state["gate_report_"])
        super().__setstate__(state)

    def _evaluate(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        with one_thread_if_forked():
            if self._format == 1:
                return self._explain(X).margin
            return head_outputs(self.head_, self._encode(X))

    def _explain(self, X: Any) -> Explanation:
        return head_explanation(self.head_, self._encode(X), self._names())

    def _fit_whole(self, *arguments: Any) -> Self:
        """Fit a copy and then become it, so that a failure or an interrupt loses nothing."""
        fresh: Any = object.__new__(type(self))
        vars(fresh).update((name, value) for name, value in vars(self).items() if name[-1] != "_")
        fresh._format = FORMAT
        with one_thread_if_forked():
            fresh._fit(*arguments)
        self.__dict__ = vars(fresh)
        return self

    @property
    def _task(self) -> TaskColumn | None:
        return getattr(self, "task_column_", None)

    def _find_tasks(self, X: Any) -> Any:
        """Find the task column, and return its ids. None without one."""
        self.task_column_ = task = TaskColumn.find(self.task_column, X)
        return None if task is None else task.ids(X, fitting=True)

    def _task_ids(self, X: Any) -> Any:
        return None if self._task is None else self._task.ids(X)

    def _classes(self) -> np.ndarray | None:
        """The labels, if each row has one of them."""
        return None

    def _keep_results(self) -> None:
        self.cv_results_ = {
            key: list(values) if key == "params" else np.array(values)
            for key, values in self.head_.cv_results.items()
        }
        self.best_params_ = self.head_.best_params

    def _check_targets(self, X: Any, y: Any) -> np.ndarray:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        return self._read_targets(y, count_rows(X))

    def _head_weight(self, weight: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each row's weight for the head, from one that is 0 where no fold tested the row."""
        if not weight.any():
            raise ValueError("cv tests no row of positive weight. Change cv, or the weights.")
        return weight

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

    def _head_weight(self, weight: np.ndarray, y: np.ndarray) -> np.ndarray:
        weight = weigh_classes(weight, self.class_weight, y, self.classes_)
        require_two_classes(y[weight > 0])
        return weight


def draw_seed(random_state: Any) -> int:
    """None takes fresh entropy, and so leaves NumPy's global generator alone."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**30))
    return int(np.random.default_rng(random_state).integers(2**30))
