"""Base models and a supporting hyperplane head, in the place of `StackingClassifier`."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from ..estimator_outputs import choose_method, votes
from ..explanation import Explanation
from .base import MarginClassifier, check_weights, draw_seed
from .classifier import SHMClassifier, check_search_options
from .encoding import GateEncoder, count_rows
from .folds import make_splits, search_cv
from .out_of_fold import Base, fit_bases


class SHMStackingClassifier(TransformerMixin, MarginClassifier):
    """Stack classifiers under a head that weighs them sample by sample.

    Parameters
    ----------
    estimators : list of (name, estimator)
        They get X untouched. An estimator may be "drop".
    cv : int, splitter, iterable of splits or "prefit"
        Gives the out-of-fold outputs. It need not test every row. A number of folds is stratified
        and honours `groups`; a splitter's folds also serve the head's search. With "prefit", fit
        on rows that the estimators have not seen.
    stack_method : {"auto", "predict_proba", "decision_function", "predict"}
    n_jobs : int, optional
        For fitting the estimators, through joblib.
    verbose : int
        Whether to show a progress bar.
    gate, gate_strength, C, gate_features, class_weight, random_state, device
        For the head: see `SHMClassifier`.

    Attributes
    ----------
    classes_, cv_results_, best_params_
        As in `SHMClassifier`.
    estimators_, named_estimators_, stack_method_, final_estimator_
        As in `StackingClassifier`.
    """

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
        self.class_weight = class_weight
        self.random_state = random_state
        self.device = device

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Self:
        """Fit the estimators and the head. Other `params` need metadata routing."""
        return self._fit_whole(X, y, sample_weight, groups, params)

    def transform(self, X: Any) -> np.ndarray:
        """The estimators' outputs, side by side."""
        check_is_fitted(self)
        return np.hstack(self._outputs(X))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        check_is_fitted(self)
        if input_features is not None:
            if not np.array_equal(
                input_features, getattr(self, "feature_names_in_", input_features)
            ):
                raise ValueError("input_features is not equal to feature_names_in_.")
            if len(input_features) != getattr(self, "n_features_in_", len(input_features)):
                raise ValueError(
                    f"input_features should have length equal to {self.n_features_in_}."
                )
        names = [
            f"{type(self).__name__.lower()}_{base.name}{index if width > 1 else ''}"
            for base, width in zip(self._bases(), self.output_widths_, strict=True)
            for index in range(width)
        ]
        return np.array(names, dtype=object)

    @property
    def named_estimators(self) -> Bunch:
        return Bunch(**self._named())

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = super().get_params(deep)
        for name, model in self._named().items() if deep else ():
            params[name] = model
            if hasattr(model, "get_params"):
                params |= {f"{name}__{key}": value for key, value in model.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        self.estimators = params.pop("estimators", self.estimators)
        if params.keys() & self._named().keys():
            self.estimators = [(name, params.pop(name, model)) for name, model in self.estimators]
        return super().set_params(**params)

    def get_metadata_routing(self) -> MetadataRouter:
        router = MetadataRouter(owner=self).add_self_request(self)
        for name, model in self._active().items():
            router.add(
                **{name: model}, method_mapping=MethodMapping().add(caller="fit", callee="fit")
            )
        return router

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        models = [model for model in self._active().values() if isinstance(model, BaseEstimator)]
        inputs = [get_tags(model).input_tags for model in models]
        tags.input_tags.allow_nan = all(each.allow_nan for each in inputs)
        tags.input_tags.sparse = all(each.sparse for each in inputs)
        tags.classifier_tags.multi_label = all(
            getattr(get_tags(model).classifier_tags, "multi_label", False) for model in models
        )
        return tags

    def _named(self) -> dict[str, Any]:
        try:
            return dict(self.estimators)
        except (TypeError, ValueError):  # `fit` says what is wrong
            return {}

    def _active(self) -> dict[str, Any]:
        return {n: m for n, m in self._named().items() if not (isinstance(m, str) and m == "drop")}

    def _checked_bases(self) -> list[Base]:
        names = self._named()
        if not self._active() or len(names) != len(self.estimators):
            raise ValueError(
                "estimators must be a list of (name, estimator) pairs with distinct names, of "
                "which at least one is not 'drop'."
            )
        for name in names:
            if not isinstance(name, str) or "__" in name or name in self.get_params(deep=False):
                raise ValueError(
                    f"Rename estimator {name!r}: it has '__' or is a parameter's name."
                )
        return [
            Base(n, m, choose_method(n, m, self.stack_method)) for n, m in self._active().items()
        ]

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any, params: dict[str, Any]) -> None:
        check_search_options(self)
        bases, seed = self._checked_bases(), draw_seed(self.random_state)
        X = self._validated(X, reset=True)
        indices = self._encode_labels(y, count_rows(X))
        weight = check_weights(sample_weight, len(indices))
        if groups is not None and len(groups := np.asarray(groups)) != len(indices):
            raise ValueError(f"groups has {len(groups)} entries, but X has {len(indices)} rows.")
        routed = self._route(None if sample_weight is None else weight, groups, params)
        self.encoder_ = GateEncoder(self.gate_features, seed)
        x = self.encoder_.fit_transform(X, indices)

        # Prefit models know the labels. Ours learn class indices, as XGBoost demands.
        prefit, splits = isinstance(self.cv, str) and self.cv == "prefit", []
        self.base_classes_ = None
        if not self._multilabel:
            self.base_classes_ = self.classes_ if prefit else np.arange(len(self.classes_))
        if prefit:
            self.estimators_ = [base.model for base in bases]
            outputs = [base.outputs(X, self.base_classes_) for base in bases]
            covered = np.ones(len(x), dtype=bool)
        else:
            splits = make_splits(self.cv, X, indices, groups)
            self.estimators_, outputs, covered = fit_bases(
                bases, X, indices, splits, routed, self.n_jobs, self.verbose
            )
        fitted = dict(zip(self._active(), self.estimators_, strict=True))
        self.named_estimators_ = Bunch(**{name: fitted.get(name, "drop") for name in self._named()})
        self.stack_method_ = [base.method for base in bases]
        self.output_widths_ = [block.shape[1] for block in outputs]

        table = self._head_table(outputs, x[covered])
        shared = ("gate", "gate_strength", "C", "class_weight", "device")
        self.final_estimator_ = head = SHMClassifier(
            table.shape[1] - x.shape[1],
            layout="per_class",
            cv=search_cv(self.cv, splits, covered),
            random_state=seed,
            **{name: getattr(self, name) for name in shared},
        )
        # The head keeps every class, even one that no tested row has.
        labels = indices if self._multilabel else self.classes_[indices]
        head._fit_whole(
            table,
            labels[covered],
            weight[covered],
            None if groups is None else groups[covered],
            self.classes_,
        )
        self.cv_results_, self.best_params_ = head.cv_results_, head.best_params_

    def _route(self, weight: Any, groups: Any, params: dict[str, Any]) -> dict[str, dict[str, Any]]:
        """Each estimator's arguments to `fit`."""
        if get_config()["enable_metadata_routing"]:
            given = {"sample_weight": weight, "groups": groups} | params
            routed = process_routing(
                self, "fit", **{k: v for k, v in given.items() if v is not None}
            )
            return {name: dict(routed[name]["fit"]) for name in self._active()}
        if params:
            raise ValueError(
                f"fit got {sorted(params)}, which it can pass on only under "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        if weight is None or isinstance(self.cv, str):
            return {name: {} for name in self._active()}
        return {
            name: _weight_argument(name, model, weight) for name, model in self._active().items()
        }

    def _validated(self, X: Any, reset: bool) -> Any:
        """X itself, unless it is of a kind whose rows cannot be picked."""
        if sparse.issparse(X) and X.format not in ("csr", "csc"):
            X = X.tocsr()
        elif not hasattr(X, "__getitem__"):
            X = np.asarray(X)
        if reset or getattr(X, "ndim", 2) != 1:  # the estimators explain a missing dimension best
            self._check_columns(X, reset)
        return X

    def _bases(self) -> list[Base]:
        names = [
            name for name, model in self.named_estimators_.items() if not isinstance(model, str)
        ]
        return list(map(Base, names, self.estimators_, self.stack_method_))

    def _outputs(self, X: Any) -> list[np.ndarray]:
        X = self._validated(X, reset=False)
        return [base.outputs(X, self.base_classes_) for base in self._bases()]

    def _head_table(self, outputs: list[np.ndarray], x: np.ndarray) -> np.ndarray:
        blocks = [
            votes(block, len(self.classes_))
            if method == "predict" and not self._multilabel
            else block
            for block, method in zip(outputs, self.stack_method_, strict=True)
        ]
        return np.hstack([*blocks, x])

    def _explain(self, X: Any) -> Explanation:
        table = self._head_table(self._outputs(X), self.encoder_.transform(X))
        return replace(
            self.final_estimator_.explain(table), names=[base.name for base in self._bases()]
        )


def _weight_argument(name: str, model: Any, weight: np.ndarray) -> dict[str, np.ndarray]:
    key = "sample_weight"
    path = []
    while isinstance(model, Pipeline):
        step, model = model.steps[-1]
        path.append(step)
    if has_fit_parameter(model, key):
        return {"__".join([*path, key]): weight}
    warnings.warn(
        f"Estimator {name!r} takes no sample_weight, so it is fitted without.", stacklevel=2
    )
    return {}
