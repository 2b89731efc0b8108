"""Base models and a supporting hyperplane head, in the place of `StackingClassifier`."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.ensemble import StackingClassifier

from ..estimator_outputs import choose_method
from ..explanation import Explanation
from ..head import SHMHead
from ..legacy import estimators as format1
from .classifier import SHMClassifier
from .head_calls import HeadInputs, HeadRows, output_kinds
from .margins import MarginClassifier
from .migration import explains_absent_arguments
from .stacker import Stacker

HEAD_OPTIONS = ("gate", "gate_strength", "C", "max_models", "class_weight", "device")


class SHMStackingClassifier(Stacker, MarginClassifier):
    """Stack classifiers under a head that weighs them sample by sample.

    Parameters
    ----------
    estimators : list of (name, estimator)
        They get X untouched, and its `task_column` and `time_column` only if they ask. An
        estimator may be "drop".
    cv : int, splitter, iterable of splits or "prefit"
        Gives the out-of-fold outputs. It need not test every row. A number of folds is stratified
        and honours `groups`. The head's search keeps apart what these folds keep apart. With
        `time_column` they go forwards in time. With "prefit", fit on rows that the estimators have
        not seen.
    stack_method : {"auto", "predict_proba", "decision_function", "predict"}
    on_failure : {"raise", "skip"}
        With "skip", an estimator that raises in the fit is left out, and one that raises later
        counts as missing for those rows. A warning names it.
    n_jobs : int, optional
        For fitting the estimators, through joblib.
    verbose : int
        Whether to show a progress bar.
    gate, gate_strength, C, gate_features, class_weight, random_state, device
        For the head: see `SHMClassifier`.
    task_column, time_column, allow_missing, max_models
        Likewise. An estimator that `max_models` leaves out is forgotten, as if it were "drop".

    Attributes
    ----------
    classes_, cv_results_, best_params_, gate_report_
        As in `SHMClassifier`.
    estimators_, named_estimators_, stack_method_, final_estimator_
        As in `StackingClassifier`.
    oof_outputs_ : ndarray
        The out-of-fold outputs, laid out as by `transform`. A row that no fold tested is NaN.
    """

    @explains_absent_arguments
    def __init__(
        self,
        estimators: list[tuple[str, Any]],
        cv: Any = 5,
        *,
        stack_method: str = "auto",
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
        class_weight: Any = None,
        random_state: Any = 0,
        device: Any = "cpu",
    ) -> None:
        self.estimators = estimators
        self.cv = cv
        self.stack_method = stack_method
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
        self.class_weight = class_weight
        self.random_state = random_state
        self.device = device

    @property
    def head_(self) -> SHMHead:
        return self.final_estimator_.head_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = all(
            getattr(each.classifier_tags, "multi_label", False) for each in self._model_tags()
        )
        return tags

    def _sk_visual_block_(self) -> Any:
        """The notebook diagram is `StackingClassifier`'s, with the head as its final estimator."""
        head = getattr(self, "final_estimator_", None) or SHMClassifier(**self._head_options())
        return StackingClassifier(list(self._named().items()), head)._sk_visual_block_()

    def _head_options(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in HEAD_OPTIONS}
        return options | {"allow_missing": self._takes_gaps}

    def _method(self, name: str, model: Any) -> str:
        return choose_method(name, model, self.stack_method)

    def _fit_scores(self, outputs: list[np.ndarray], y: np.ndarray) -> np.ndarray:
        pairs = zip(self._bases(), outputs, strict=True)
        self.readers_ = [base.learn_reader(block, y) for base, block in pairs]
        return self._scores(outputs)

    def _scores(self, outputs: list[np.ndarray]) -> np.ndarray:
        readers = getattr(self, "readers_", [None] * len(outputs))  # format 2 has none
        by_name = dict(zip(self._names(), readers, strict=True))
        pairs = zip(self._bases(), outputs, strict=True)
        blocks = [base.scores(block, by_name[base.name]) for base, block in pairs]
        binary = not self._multilabel and len(self.classes_) == 2
        return np.hstack(blocks) if binary else np.stack(blocks, 1)

    def _fit_head(self, rows: HeadRows, seed: int) -> None:
        scores = rows.inputs.scores
        kinds = [
            "score" if method == "decision_function" else kind
            for method, kind in zip(self.stack_method_, output_kinds(scores), strict=True)
        ]
        final = SHMClassifier(
            scores[0].size, layout="per_class", random_state=seed, **self._head_options()
        )
        # It keeps every class, even one that no tested row has.
        self.final_estimator_ = final._fit_encoded(rows, kinds, self.classes_)

    def _encode(self, X: Any) -> HeadInputs:
        inputs = super()._encode(X)
        scores = self.final_estimator_._within_range(inputs.scores, self._names())
        return replace(inputs, scores=scores)

    # Format 1 has no head module, and an encoder that goes by position.

    def _as_fitted(self, X: Any) -> Any:
        X = super()._as_fitted(X)
        if self._format == 1 and getattr(X, "ndim", 2) != 1:
            self._check_columns(X, reset=False)
        return X

    def _outputs(self, X: Any) -> list[np.ndarray]:
        if self._format == 1:
            return format1.base_outputs(self, self._names(), X)
        return super()._outputs(X)

    def _explain(self, X: Any) -> Explanation:
        if self._format > 1:
            return super()._explain(X)
        X = self._as_fitted(X)
        table = format1.head_table(self, self._outputs(X), self.encoder_.transform(X))
        return replace(self.final_estimator_.explain(table), names=self._names())
