"""Base models and a supporting hyperplane head, in the place of `StackingClassifier`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.ensemble import StackingClassifier
from sklearn.utils import Bunch, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted

from ..estimator_outputs import choose_method
from ..explanation import Explanation
from ..legacy import estimators as format1
from .base import MarginClassifier, draw_seed
from .base_models import Base, is_frozen
from .classifier import SHMClassifier
from .copies import find_originals, row_points
from .fit_arguments import arguments_by_name, with_weights
from .folds import (
    Folds,
    make_splits,
    search_folds,
)
from .head_calls import HeadRows, check_head_options, head_margins, head_parts
from .inputs import Evidence, InputEncoder
from .inputs.tables import column_names, take_columns, take_rows
from .migration import explains_absent_arguments, refuse_absent_arguments, refuse_estimator_as_cv
from .out_of_fold import Recipe, Rows, fit_bases, is_pairwise, use_prefit
from .probing import Probe
from .targets import check_groups, check_weights, require_two_classes, weigh_classes

HEAD_OPTIONS = ("gate", "gate_strength", "C", "class_weight", "device")


class SHMStackingClassifier(TransformerMixin, MarginClassifier):
    """Stack classifiers under a head that weighs them sample by sample.

    Parameters
    ----------
    estimators : list of (name, estimator)
        They get X untouched. An estimator may be "drop".
    cv : int, splitter, iterable of splits or "prefit"
        Gives the out-of-fold outputs. It need not test every row. A number of folds is stratified
        and honours `groups`. The head's search keeps apart what these folds keep apart. With
        "prefit", fit on rows that the estimators have not seen.
    stack_method : {"auto", "predict_proba", "decision_function", "predict"}
    n_jobs : int, optional
        For fitting the estimators, through joblib.
    verbose : int
        Whether to show a progress bar.
    gate, gate_strength, C, gate_features, class_weight, random_state, device
        For the head: see `SHMClassifier`.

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
        """Fit the estimators and the head. `name__argument` goes to that estimator's `fit`.

        Under metadata routing, each estimator gets the `params` that it has requested.
        """
        return self._fit_whole(X, y, sample_weight, groups, params)

    def transform(self, X: Any) -> np.ndarray:
        """The estimators' outputs, side by side."""
        check_is_fitted(self)
        return np.hstack(self._outputs(self._as_fitted(X)))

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
            f"{type(self).__name__.lower()}_{name}{index if width > 1 else ''}"
            for name, width in zip(self._names(), self.output_widths_, strict=True)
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
        refuse_absent_arguments({key.partition("__")[0] for key in params} - self._named().keys())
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
        tags.input_tags.pairwise = any(each.pairwise for each in inputs)
        tags.classifier_tags.multi_label = all(
            getattr(get_tags(model).classifier_tags, "multi_label", False) for model in models
        )
        return tags

    def _sk_visual_block_(self) -> Any:
        """The notebook diagram is `StackingClassifier`'s, with the head as its final estimator."""
        head = getattr(self, "final_estimator_", None) or SHMClassifier(**self._head_options())
        return StackingClassifier(list(self._named().items()), head)._sk_visual_block_()

    def _head_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in HEAD_OPTIONS}

    def _named(self) -> dict[str, Any]:
        try:
            return dict(self.estimators)
        except (TypeError, ValueError):  # `fit` says what is wrong
            return {}

    def _active(self) -> dict[str, Any]:
        return {n: m for n, m in self._named().items() if not (isinstance(m, str) and m == "drop")}

    def _check_estimators(self) -> None:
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

    @property
    def _prefit(self) -> bool:
        return isinstance(self.cv, str) and self.cv == "prefit"

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any, params: dict[str, Any]) -> None:
        refuse_estimator_as_cv(self.cv)
        check_head_options(self)
        self._check_estimators()
        X, seed = _indexable(X), draw_seed(self.random_state)
        self.column_labels_ = None
        if not isinstance(X, Mapping):  # which has no first row to count the columns of
            self._check_columns(X, reset=True)
        labels = self._encode_labels(X, y)
        weight = check_weights(sample_weight, len(labels))
        groups = check_groups(groups, len(labels))
        recipes = self._recipes(None if sample_weight is None else weight, groups, params)
        pairwise = any(is_pairwise(recipe.model) for recipe in recipes)
        self.encoder_ = InputEncoder(self.gate_features, seed, pairwise).choose(X)
        points = None if pairwise else row_points(X)
        originals = find_originals(points, labels)

        rows = Rows(X, labels, None if self._multilabel else self.classes_)
        splits = [] if self._prefit else make_splits(self.cv, X, labels, groups, originals)
        if self._prefit:
            bases, outputs = use_prefit(recipes, rows)
        else:
            bases, outputs = fit_bases(recipes, rows, splits, self.n_jobs, self.verbose)
        self._keep_bases(bases, outputs)

        # The head learns from the rows that have a weight and were tested.
        weight = weigh_classes(weight, self.class_weight, labels, self.classes_)
        kept = (weight > 0) & ~np.isnan(self.oof_outputs_[:, 0])
        require_two_classes(labels[kept])
        folds = search_folds(splits, kept, groups, points)
        scores = self._scores(bases, [block[kept] for block in outputs])
        x = self._fit_encoder(rows, kept, scores, folds, originals)
        kinds = [base.output_kind for base in bases]
        self._fit_head(HeadRows(x, scores, kinds, labels[kept], weight[kept], folds), seed)

    def _recipes(self, weight: Any, groups: Any, params: dict[str, Any]) -> list[Recipe]:
        models = self._active()
        if get_config()["enable_metadata_routing"]:
            given = {"sample_weight": weight, "groups": groups} | params
            routed = process_routing(
                self, "fit", **{k: v for k, v in given.items() if v is not None}
            )
            values, weight = {name: dict(routed[name]["fit"]) for name in models}, None
        else:
            values = arguments_by_name(models, params)

        weight = None if self._prefit else weight
        return [
            Recipe(
                name,
                model,
                choose_method(name, model, self.stack_method),
                with_weights(name, model, values[name], weight),
            )
            for name, model in models.items()
        ]

    def _keep_bases(self, bases: list[Base], outputs: list[np.ndarray]) -> None:
        fitted = {base.name: base.model for base in bases}
        self.estimators_ = list(fitted.values())
        self.named_estimators_ = Bunch(**{name: fitted.get(name, "drop") for name in self._named()})
        self.stack_method_ = [base.method for base in bases]
        self.model_classes_ = [base.classes for base in bases]
        self.base_classes_ = self.model_classes_[0]
        self.output_widths_ = [block.shape[1] for block in outputs]
        self.oof_outputs_ = np.hstack(outputs)

    def _fit_encoder(
        self, rows: Rows, kept: np.ndarray, scores: np.ndarray, folds: Folds, originals: Any
    ) -> np.ndarray:
        labels, originals = rows.y[kept], None if originals is None else originals[kept]
        is_read = Probe(self._bases(), rows.X, rows.y).is_read
        evidence = Evidence(labels, scores, folds.numbers(labels, originals), originals, is_read)
        X = rows.X if kept.all() else take_rows(rows.X, np.flatnonzero(kept))
        return self.encoder_.fit_transform(X, evidence)

    def _fit_head(self, rows: HeadRows, seed: int) -> None:
        pretrained = self._prefit or any(map(is_frozen, self.estimators_))
        rows = replace(rows, names=self._names(), representative=not pretrained)
        final = SHMClassifier(
            rows.scores[0].size, layout="per_class", random_state=seed, **self._head_options()
        )
        # It keeps every class, even one that no tested row has.
        self.final_estimator_ = final._fit_encoded(rows, self.classes_)
        self.cv_results_, self.best_params_ = final.cv_results_, final.best_params_
        self.gate_report_ = self.encoder_.report

    def _names(self) -> list[str]:
        """Of the fitted models, without the dropped ones."""
        return [n for n, model in self.named_estimators_.items() if not isinstance(model, str)]

    def _bases(self) -> list[Base]:
        parts = self._names(), self.estimators_, self.stack_method_, self.model_classes_
        return list(map(Base, *parts))

    def _as_fitted(self, X: Any) -> Any:
        """X with the columns of the fit in their order, if it has them and the models take it."""
        X, names = _indexable(X), column_names(X)
        fitted = self.column_labels_
        if names is not None and fitted is not None and names != fitted:
            places = {name: place for place, name in enumerate(names)}
            if places.keys() >= set(fitted) and len(places) == len(names):
                # A model that checks names may object. One that does not would misread X as given.
                self._outputs(take_rows(X, np.arange(1)))
                X = take_columns(X, [places[name] for name in fitted])
        if self._format == 1 and getattr(X, "ndim", 2) != 1:
            self._check_columns(X, reset=False)  # its encoder goes by position
        return X

    def _outputs(self, X: Any) -> list[np.ndarray]:
        if self._format == 1:
            return format1.base_outputs(self, self._names(), X)
        return [base.outputs(X) for base in self._bases()]

    def _scores(self, bases: list[Base], outputs: list[np.ndarray]) -> np.ndarray:
        """As the head takes them: (N, Z) for two classes, and otherwise (N, Z, K)."""
        blocks = [base.scores(block) for base, block in zip(bases, outputs, strict=True)]
        binary = not self._multilabel and len(self.classes_) == 2
        return np.hstack(blocks) if binary else np.stack(blocks, 1)

    def _encode(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        X, bases = self._as_fitted(X), self._bases()
        scores = self._scores(bases, [base.outputs(X) for base in bases])
        return self.encoder_.transform(X), scores

    def _margins(self, X: Any) -> np.ndarray:
        return head_margins(self.final_estimator_.head_, *self._encode(X))

    def _explain(self, X: Any) -> Explanation:
        names = self._names()
        if self._format == 1:
            X = self._as_fitted(X)
            table = format1.head_table(self, self._outputs(X), self.encoder_.transform(X))
            return replace(self.final_estimator_.explain(table), names=names)
        return Explanation(names, *head_parts(self.final_estimator_.head_, *self._encode(X)))


def _indexable(X: Any) -> Any:
    """X itself, unless it is of a kind whose rows cannot be picked."""
    if sparse.issparse(X) and X.format not in ("csr", "csc"):
        return X.tocsr()
    return X if hasattr(X, "__getitem__") else np.asarray(X)
