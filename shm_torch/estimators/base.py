"""What the estimators share: safe fitting and saving, and predictions from a head."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from ..explanation import Explanation
from ..report import Report
from ..saving import FORMAT, check_format
from .forks import one_thread_if_forked
from .head_calls import HeadInputs, SavedHead, ask_head, head_explanation, update_head
from .inputs import GateReport
from .inputs.tables import column_names, count_rows, is_flat_row, with_empty_columns
from .key_columns import KeyColumn
from .targets import (
    check_weights,
)
from .task_column import TaskColumn
from .time_column import TimeColumn

# The options that earlier releases lacked. Their defaults are attributes of the classes, for the
# sake of saved estimators and of subclasses with a constructor of their own.
LATER_OPTIONS = "task_column time_column allow_missing max_models on_failure loss quantiles"


class HeadEstimator(BaseEstimator, ABC):
    """An estimator that encodes X for a head, and answers what the head does."""

    # Under metadata routing, `fit` takes both without being asked.
    __metadata_request__fit = {"sample_weight": True, "groups": True}  # noqa: RUF012

    column_labels_: list[Any] | None
    head_: Any
    task_column: Any = None
    time_column: Any = None
    allow_missing: bool = False
    max_models: int | None = None
    _format: int
    _fit: Callable[..., None]

    @abstractmethod
    def _encode(self, X: Any) -> HeadInputs: ...

    @abstractmethod
    def _names(self) -> list[str]:
        """Of the models that the head was fitted on."""

    @abstractmethod
    def _read_targets(self, y: Any, rows: int) -> np.ndarray:
        """y in one of the forms that `targets` describes."""

    @abstractmethod
    def _read_outcomes(self, y: Any, rows: int) -> tuple[np.ndarray, Any]:
        """The y of an update, in the same form, and a factor for each row's weight."""

    @abstractmethod
    def _check_head_options(self) -> None:
        """Before anything costly is fitted."""

    def update(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Let the head learn from new outcomes. The base models and the gate's encoding stay."""
        self._require_head("update")
        with one_thread_if_forked():
            self._refuse_flat_row(X)
            times, rows = self._times(X), count_rows(X)
            y, factor = self._read_outcomes(y, rows)
            weight = factor * check_weights(sample_weight, rows)
            inputs = replace(self._encode(X), tasks=self._task_ids(X, allow_none=False))
            update_head(self.head_, inputs, y, weight, times)
        self._keep_results()
        return self

    @property
    def used_models(self) -> list[str]:
        """The names of the models that a prediction reads."""
        check_is_fitted(self)
        names = self._names()
        return names if self._format == 1 else [names[each] for each in self.head_.used_models]

    def head_inputs(self, X: Any) -> tuple[Any, ...]:
        """The arguments of `head_` for these rows: x or None, the scores, and any task ids."""
        self._require_head("head_inputs")
        with one_thread_if_forked():
            inputs = self._encode(X)
        return inputs.tensors() if inputs.tasks is None else (*inputs.tensors(), inputs.tasks)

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
        self._require_head("report")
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
        later = [name for name in LATER_OPTIONS.split() if hasattr(type(self), name)]
        state = {name: getattr(type(self), name) for name in later} | state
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
            return ask_head(self.head_, self._encode(X))

    def _ask(self, method: str, X: Any, **options: Any) -> Any:
        self._require_head(method)
        with one_thread_if_forked():
            return ask_head(getattr(self.head_, method), self._encode(X), **options)

    def _require_head(self, method: str) -> None:
        check_is_fitted(self)
        if self._format == 1:
            raise ValueError(
                f"This fit was made by shm_torch 1.0, which had no {method}. Fit again."
            )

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

    @property
    def _time(self) -> TimeColumn | None:
        return getattr(self, "time_column_", None)

    @property
    def _keys(self) -> tuple[KeyColumn, ...]:
        return tuple(key for key in (self._task, self._time) if key is not None)

    def _find_keys(self, X: Any) -> tuple[Any, np.ndarray | None]:
        """Find the columns of the tasks and of the times, and return what they hold, or None."""
        self.task_column_ = task = TaskColumn.find(self.task_column, X)
        time = TimeColumn.find(self.time_column, X)
        if task is not None and time is not None and task.position == time.position:
            raise ValueError(f"task_column and time_column are both {task.label!r}. Drop one.")
        self.time_column_ = None if time is None else time.learn(X)
        return self._task_ids(X, allow_none=False), self._times(X)

    def _task_ids(self, X: Any, allow_none: bool = True) -> Any:
        return None if self._task is None else self._task.ids(X, allow_none)

    def _times(self, X: Any) -> np.ndarray | None:
        return None if self._time is None else self._time.times(X)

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

    def _refuse_flat_row(self, X: Any) -> None:
        if is_flat_row(X, getattr(self, "n_features_in_", None)):
            raise ValueError(
                "X is a single row without its batch dimension. Reshape your data to a table of "
                "one row, as with X[None], [row] or frame.iloc[[0]]."
            )

    def _with_unread_columns(self, X: Any, unread: list[int]) -> Any:
        """A frame may lack the columns at these positions, which nothing reads."""
        self._refuse_flat_row(X)
        names, fitted = column_names(X), self.column_labels_
        if names is None or fitted is None or names == fitted:
            return X
        absent = [position for position in sorted(unread) if fitted[position] not in names]
        for position in absent:
            names.insert(position, fitted[position])
        return with_empty_columns(X, [fitted[p] for p in absent], names) if absent else X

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


def draw_seed(random_state: Any) -> int:
    """None takes fresh entropy, and so leaves NumPy's global generator alone."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**30))
    return int(np.random.default_rng(random_state).integers(2**30))
