"""Base models and a supporting hyperplane head, in the place of `StackingRegressor`."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin, is_classifier
from sklearn.ensemble import StackingRegressor
from sklearn.metrics import d2_pinball_score
from sklearn.utils.validation import check_is_fitted

from ..estimator_outputs import choose_method
from ..head import SHMRegressionHead
from .head_calls import HeadRows, fit_on, head_options
from .migration import explains_absent_arguments
from .quantiles import warn_of_quantile_models
from .stacker import Stacker
from .targets import read_numbers


class SHMStackingRegressor(RegressorMixin, Stacker):
    """Stack regressors under a head that weighs them sample by sample.

    y is (N,), or (N, K) if every estimator takes several targets.

    Parameters
    ----------
    estimators : list of (name, estimator)
        They get X untouched, and its `task_column` and `time_column` only if they ask. An
        estimator may be "drop".
    cv : int, splitter, iterable of splits or "prefit"
        Gives the out-of-fold predictions. It need not test every row. A number gives blocks of
        adjacent rows, and honours `groups`. The head's search keeps apart what these folds keep
        apart. With `time_column` they go forwards in time. With "prefit", fit on rows
        that the estimators have not seen.
    loss : {"squared", "absolute", "huber"}
        Squared loss estimates the mean, and absolute loss the median.
    quantiles : list of float, optional
        Levels to predict in place of a point. Each estimator gives a point, or a column for each.
    on_failure : {"raise", "skip"}
        With "skip", an estimator that raises in the fit is left out, and one that raises later
        counts as missing for those rows. A warning names it.
    n_jobs : int, optional
        For fitting the estimators, through joblib.
    verbose : int
        Whether to show a progress bar.
    gate, gate_strength, C
        As in `SHMRegressionHead`.
    gate_features, task_column, time_column, allow_missing, max_models, random_state, device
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

    loss: str = "squared"
    quantiles: Any = None

    @explains_absent_arguments
    def __init__(
        self,
        estimators: list[tuple[str, Any]],
        cv: Any = 5,
        *,
        loss: str = "squared",
        quantiles: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        gate: str = "auto",
        gate_strength: float | str = "auto",
        C: float | str = "auto",
        gate_features: Any = None,
        task_column: Any = None,
        time_column: Any = None,
        allow_missing: bool = False,
        max_models: int | None = None,
        on_failure: str = "raise",
        random_state: Any = 0,
        device: Any = "cpu",
    ) -> None:
        self.estimators = estimators
        self.cv = cv
        self.loss = loss
        self.quantiles = quantiles
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.gate = gate
        self.gate_strength = gate_strength
        self.C = C
        self.gate_features = gate_features
        self.task_column = task_column
        self.time_column = time_column
        self.allow_missing = allow_missing
        self.max_models = max_models
        self.on_failure = on_failure
        self.random_state = random_state
        self.device = device

    def predict(self, X: Any) -> np.ndarray:
        """(N,) for one target, and otherwise a column for each target or quantile."""
        return self._evaluate(X)

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high ends of intervals that hold y for `coverage` of rows."""
        return self._ask("predict_interval", X, coverage=coverage)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R². For quantiles, the mean over the levels of its like under the pinball loss."""
        check_is_fitted(self)
        if self._levels is None:
            return super().score(X, y, sample_weight)
        pairs = zip(self.predict(X).T, self._levels, strict=True)
        scores = [d2_pinball_score(y, p, sample_weight=sample_weight, alpha=a) for p, a in pairs]
        return float(np.mean(scores))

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
        y = read_numbers(y, rows)
        if self.quantiles is not None and y.ndim == 2:
            raise ValueError(
                f"quantiles needs one target, but y has {y.shape[1]}. Fit one at a time."
            )
        return y

    def _read_outcomes(self, y: Any, rows: int) -> tuple[np.ndarray, Any]:
        return read_numbers(y, rows), 1.0

    def _new_head(self, seed: int) -> SHMRegressionHead:
        options = head_options(self, seed)
        return SHMRegressionHead(loss=self.loss, quantiles=self.quantiles, **options)

    def _check_head_options(self) -> None:
        self._new_head(0)
        if self.quantiles is None:
            warn_of_quantile_models(self._active(), self.loss)

    @property
    def _levels(self) -> Any:
        """The quantiles of the fit."""
        return getattr(self.head_, "quantiles", None)

    def _method(self, name: str, model: Any) -> str:
        if hasattr(model, "__sklearn_tags__") and is_classifier(model):
            raise ValueError(
                f"Estimator {name!r} should be a regressor, but is a classifier. For classes, use "
                "SHMStackingClassifier."
            )
        return choose_method(name, model, "predict")

    def _fit_scores(self, outputs: list[np.ndarray], y: np.ndarray) -> np.ndarray:
        for name, width in zip(self._names(), self.output_widths_, strict=True):
            if self.quantiles is not None and width not in (1, len(self.quantiles)):
                raise ValueError(
                    f"Estimator {name!r} predicts {width} numbers for each row, but quantiles has "
                    f"{len(self.quantiles)} levels. It must predict one for each, or one point."
                )
            if self.quantiles is None and width != y[0].size:
                raise ValueError(
                    f"Estimator {name!r} predicts {width} numbers for each row, but y has "
                    f"{y[0].size}. Every estimator must predict every target. If they are "
                    "quantiles, pass their levels as quantiles."
                )
        self.score_width_ = max(self.output_widths_)
        return self._scores(outputs)

    def _scores(self, outputs: list[np.ndarray]) -> np.ndarray:
        """Beside models that give quantiles, a point stands for every level."""
        width = getattr(self, "score_width_", self.output_widths_[0])
        if width == 1:
            return np.hstack(outputs)
        return np.stack([np.broadcast_to(each, (len(each), width)) for each in outputs], 1)

    def _fit_head(self, rows: HeadRows, seed: int) -> None:
        self.head_ = fit_on(self.device, self._new_head(seed), rows)
