"""Base models and a supporting hyperplane head, in the place of `StackingRegressor`."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin, is_classifier
from sklearn.ensemble import StackingRegressor

from ..estimator_outputs import choose_method
from ..head import SHMRegressionHead
from .head_calls import HeadRows, fit_on, head_options
from .migration import explains_absent_arguments
from .stacker import Stacker
from .targets import read_numbers


class SHMStackingRegressor(RegressorMixin, Stacker):
    """Stack regressors under a head that weighs them sample by sample.

    y is (N,), or (N, K) if every estimator takes several targets.

    Parameters
    ----------
    estimators : list of (name, estimator)
        They get X untouched, and its `task_column` only if they ask. An estimator may be "drop".
    cv : int, splitter, iterable of splits or "prefit"
        Gives the out-of-fold predictions. It need not test every row. A number gives blocks of
        adjacent rows, and honours `groups`. The head's search keeps apart what these folds keep
        apart. With "prefit", fit on rows that the estimators have not seen.
    n_jobs : int, optional
        For fitting the estimators, through joblib.
    verbose : int
        Whether to show a progress bar.
    gate, gate_strength, C
        As in `SHMRegressionHead`.
    gate_features, task_column, random_state, device
        As in `SHMClassifier`.

    Attributes
    ----------
    cv_results_, best_params_, gate_report_
        As in `SHMClassifier`.
    estimators_, named_estimators_, stack_method_
        As in `StackingRegressor`.
    head_, final_estimator_ : SHMRegressionHead
    oof_outputs_ : ndarray
        The out-of-fold predictions, laid out as by `transform`. A row that no fold tested is NaN.
    """

    @explains_absent_arguments
    def __init__(
        self,
        estimators: list[tuple[str, Any]],
        cv: Any = 5,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
        gate: str = "auto",
        gate_strength: float | str = "auto",
        C: float | str = "auto",
        gate_features: Any = None,
        task_column: Any = None,
        random_state: Any = 0,
        device: Any = "cpu",
    ) -> None:
        self.estimators = estimators
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.gate = gate
        self.gate_strength = gate_strength
        self.C = C
        self.gate_features = gate_features
        self.task_column = task_column
        self.random_state = random_state
        self.device = device

    def predict(self, X: Any) -> np.ndarray:
        """(N,) for one target, and otherwise (N, K)."""
        return self._evaluate(X)

    @property
    def final_estimator_(self) -> SHMRegressionHead:
        return self.head_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = all(t.target_tags.multi_output for t in self._model_tags())
        return tags

    def _sk_visual_block_(self) -> Any:
        """The notebook diagram is `StackingRegressor`'s, with the head's name as its last step."""
        return StackingRegressor(list(self._named().items()), "SHM head")._sk_visual_block_()

    def _read_targets(self, y: Any, rows: int) -> np.ndarray:
        return read_numbers(y, rows)

    def _method(self, name: str, model: Any) -> str:
        if hasattr(model, "__sklearn_tags__") and is_classifier(model):
            raise ValueError(
                f"Estimator {name!r} should be a regressor, but is a classifier. For classes, use "
                "SHMStackingClassifier."
            )
        return choose_method(name, model, "predict")

    def _fit_scores(self, outputs: list[np.ndarray], y: np.ndarray) -> np.ndarray:
        for name, width in zip(self._names(), self.output_widths_, strict=True):
            if width != y[0].size:
                raise ValueError(
                    f"Estimator {name!r} predicts {width} numbers for each row, but y has "
                    f"{y[0].size}. Every estimator must predict every target."
                )
        return self._scores(outputs)

    def _scores(self, outputs: list[np.ndarray]) -> np.ndarray:
        return np.hstack(outputs) if self.output_widths_[0] == 1 else np.stack(outputs, 1)

    def _fit_head(self, rows: HeadRows, seed: int) -> None:
        self.head_ = fit_on(self.device, SHMRegressionHead(**head_options(self, seed)), rows)
