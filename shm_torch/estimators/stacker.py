"""The steps from X to a head, by way of base models, for classes and numbers alike."""

from abc import abstractmethod
from collections.abc import Mapping
from itertools import compress, repeat
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.base import TransformerMixin
from sklearn.utils import Bunch
from sklearn.utils.metadata_routing import process_routing
from sklearn.utils.validation import check_is_fitted

from ..head import Source
from .base import HeadEstimator, draw_seed
from .base_models import Base, has_frozen, is_frozen
from .copies import find_originals, row_points, table_values
from .failures import ModelFailure, check_answers, check_on_failure, guarded, report_failures
from .fit_arguments import arguments_by_name, with_weights
from .fold_checks import warn_if_sorted, warn_of_untested_tasks
from .folds import (
    SearchFolds,
    Split,
    forward_splits,
    group_codes,
    is_count,
    keeps_apart,
    make_splits,
    search_folds,
)
from .forks import one_thread_if_forked
from .head_calls import HeadInputs, HeadRows
from .inputs import EncoderSupervision, InputEncoder
from .inputs.tables import column_names, count_rows, take_columns, take_rows
from .key_columns import KeyColumn, as_keys
from .migration import refuse_estimator_as_cv
from .named_models import NamedModels
from .out_of_fold import FittedBases, Recipe, TrainingData, fit_bases, is_pairwise, use_prefit
from .probing import Probe
from .targets import check_groups, check_weights


class Stacker(TransformerMixin, NamedModels, HeadEstimator):
    """A subclass says what its targets are, what a base model gives, and which head it has."""

    cv: Any
    n_jobs: int | None
    verbose: int
    gate_features: Any
    random_state: Any
    on_failure: str = "raise"

    @abstractmethod
    def _method(self, name: str, model: Any) -> str:
        """Which of the model's methods gives its outputs."""

    @abstractmethod
    def _scores(self, outputs: list[np.ndarray]) -> np.ndarray:
        """The outputs of `estimators_` as the head takes them: (N, Z) or (N, Z, K)."""

    @abstractmethod
    def _fit_head(self, rows: HeadRows, seed: int) -> None: ...

    def _fit_scores(self, outputs: list[np.ndarray], y: np.ndarray) -> np.ndarray:
        return self._scores(outputs)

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
        with one_thread_if_forked():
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
            for name, width in zip(self._fitted_names(), self.output_widths_, strict=True)
            for index in range(width)
        ]
        return np.array(names, dtype=object)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "hidden_columns_" in state:
            state = state | {"hidden_columns_": list(map(as_keys, state["hidden_columns_"]))}
        super().__setstate__(state)

    @property
    def _skips(self) -> bool:
        return self.on_failure == "skip"

    @property
    def _prefit(self) -> bool:
        return isinstance(self.cv, str) and self.cv == "prefit"

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any, params: dict[str, Any]) -> None:
        refuse_estimator_as_cv(self)
        check_on_failure(self.on_failure)
        self._check_estimators()
        self._check_head_options()
        X, seed = _indexable(X), draw_seed(self.random_state)
        self.column_labels_ = None
        if not isinstance(X, Mapping):  # which has no first row to count the columns of
            self._check_columns(X, reset=True)
        y = self._check_targets(X, y)
        weight, groups = check_weights(sample_weight, len(y)), check_groups(groups, len(y))
        tasks, times = self._find_keys(X)
        recipes = self._recipes(X, None if sample_weight is None else weight, groups, params)
        pairwise = any(is_pairwise(recipe.model) for recipe in recipes)
        self.encoder_ = InputEncoder(self.gate_features, seed, pairwise).choose(X, self._keys)
        values = None if pairwise else table_values(X)
        points = None if pairwise else row_points(X, values)
        originals = find_originals(points, y)

        splits: list[Split]
        if self._prefit:
            splits = []
        elif times is not None:
            splits = forward_splits(self.cv, X, y, groups, times)
        else:
            splits = make_splits(self.cv, X, y, groups, originals, tasks)
        held = self._hold_out(recipes, TrainingData(X, y, self._classes()), splits)
        is_read = Probe(held.bases, X, y).is_read
        if values is not None and is_count(self.cv) and groups is None and times is None:
            warn_if_sorted(X, values, splits, held)
        if self._task is not None:
            warn_of_untested_tasks(self._task, tasks, weight, held.tested, times is not None)

        # The head learns from the rows that have a weight and were tested.
        weight = self._head_weight(weight * held.tested, y)
        kept = weight > 0
        for base, block in zip(held.bases, held.outputs, strict=True):
            self._check_answers(base.name, np.where(kept[:, None], block, 0))
        if times is None:
            folds = search_folds(splits, kept, groups, points)
        else:
            folds = SearchFolds(groups=group_codes(groups, kept), times=times[kept])
        if not kept.all():
            X, y, weight = take_rows(X, np.flatnonzero(kept)), y[kept], weight[kept]
            originals, tasks = (None if each is None else each[kept] for each in (originals, tasks))
        scores = self._fit_scores([block[kept] for block in held.outputs], y)
        supervision = EncoderSupervision(y, scores, folds.numbers(y, originals), originals, is_read)
        inputs = HeadInputs(self.encoder_.fit_transform(X, supervision), scores, tasks)
        apart = keeps_apart(splits)
        models = [Source(b.name, out_of_fold=apart and not has_frozen(b.model)) for b in held.bases]
        self._fit_head(HeadRows(inputs, y, weight, folds, models), seed)
        self._keep_results()
        self.gate_report_ = self.encoder_.report
        if self.max_models is not None:
            self._prune(held)

    def _hold_out(
        self, recipes: list[Recipe], rows: TrainingData, splits: list[Split]
    ) -> FittedBases:
        if self._prefit:
            held = use_prefit(recipes, rows, self._skips)
        else:
            held = fit_bases(recipes, rows, splits, self._skips, self.n_jobs, self.verbose)
        self.stacked_names_ = [base.name for base in held.bases]
        self._keep_bases(held.bases, held.outputs)
        return held

    def _prune(self, held: FittedBases) -> None:
        """Forget the models that the head does not read, as if they had been "drop"."""
        used = np.isin(self.stacked_names_, self.used_models)
        self._keep_bases(list(compress(held.bases, used)), list(compress(held.outputs, used)))

    def _recipes(self, X: Any, weight: Any, groups: Any, params: dict[str, Any]) -> list[Recipe]:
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
                self._method(name, model),
                with_weights(name, model, values[name], weight),
                self._hidden_from(name, model, X),
            )
            for name, model in models.items()
        ]

    def _hidden_from(self, name: str, model: Any, X: Any) -> tuple[KeyColumn, ...]:
        fitted = self._prefit or is_frozen(model)
        return tuple(key for key in self._keys if not key.is_wanted_by(name, model, X, fitted))

    def _keep_bases(self, bases: list[Base], outputs: list[np.ndarray]) -> None:
        fitted = {base.name: base.model for base in bases}
        self.estimators_ = list(fitted.values())
        self.named_estimators_ = Bunch(**{name: fitted.get(name, "drop") for name in self._named()})
        self.stack_method_ = [base.method for base in bases]
        self.model_classes_ = [base.classes for base in bases]
        self.hidden_columns_ = [base.hidden for base in bases]
        self.output_widths_ = [block.shape[1] for block in outputs]
        self.oof_outputs_ = np.hstack(outputs)

    def _names(self) -> list[str]:
        return getattr(self, "stacked_names_", None) or self._fitted_names()

    def _fitted_names(self) -> list[str]:
        """Of `estimators_`."""
        return [n for n, model in self.named_estimators_.items() if not isinstance(model, str)]

    def _bases(self) -> list[Base]:
        parts = self._fitted_names(), self.estimators_, self.stack_method_, self.model_classes_
        return list(map(Base, *parts, self.hidden_columns_ if self._keys else repeat(())))

    @property
    def _takes_gaps(self) -> bool:
        return self.allow_missing or self._skips

    def _as_fitted(self, X: Any) -> Any:
        """X with the columns of the fit in their order, if it has them and the models take it."""
        time = self._time
        unread = time is not None and all(time in keys for keys in self.hidden_columns_)
        X = self._with_unread_columns(_indexable(X), [time.position] if time and unread else [])
        for key in self._keys:
            key.place(X)  # its absence is no model's failure
        names, fitted = column_names(X), self.column_labels_
        if names is not None and fitted is not None and names != fitted:
            places = {name: place for place, name in enumerate(names)}
            if places.keys() >= set(fitted) and len(places) == len(names):
                # A model that checks names may object. One that does not would misread X as given.
                if not self._skips:
                    self._outputs(take_rows(X, np.arange(1)))
                X = take_columns(X, [places[name] for name in fitted])
        return X

    def _outputs(self, X: Any) -> list[np.ndarray]:
        results = {base.name: guarded(self._skips, base.outputs, X) for base in self._bases()}
        report_failures(results, "counts as missing for these rows")
        outputs = []
        for (name, found), width in zip(results.items(), self.output_widths_, strict=True):
            if isinstance(found, ModelFailure):
                found = np.full((count_rows(X), width), np.nan)
            self._check_answers(name, found)
            outputs.append(found)
        return outputs

    def _check_answers(self, name: str, outputs: np.ndarray) -> None:
        check_answers(f"Base model {name!r} returned", outputs, self._takes_gaps)

    def _encode(self, X: Any) -> HeadInputs:
        X = self._as_fitted(X)
        tasks, scores = self._task_ids(X), self._scores(self._outputs(X))
        if scores.shape[1] < len(self._names()):  # the head has a place for each pruned model
            used, scores = scores, np.zeros((len(scores), len(self._names()), *scores.shape[2:]))
            scores[:, np.isin(self._names(), self._fitted_names())] = used
        return HeadInputs(self.encoder_.transform(X), scores, tasks)


def _indexable(X: Any) -> Any:
    """X itself, unless it is of a kind whose rows cannot be picked."""
    if sparse.issparse(X) and X.format not in ("csr", "csc"):
        return X.tocsr()
    return X if hasattr(X, "__getitem__") else np.asarray(X)
