"""Fit the base models, and collect their outputs on rows that they did not train on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone, is_regressor
from sklearn.utils import get_tags
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from .base_models import Base, is_frozen, pretrained_classes, trained_classes
from .failures import ModelFailure, guarded, report_failures
from .fit_arguments import FitArguments, warn_unweighted
from .folds import Split
from .inputs.supervision import has_classes, is_continuous
from .inputs.tables import take_columns, take_rows
from .key_columns import KeyColumn, without

Result = TypeVar("Result")
LEFT_OUT = "is left out of the stack"


@dataclass(frozen=True)
class Recipe:
    """A base model as it was given, and how to fit it."""

    name: str
    model: Any
    method: str
    arguments: FitArguments
    hidden: tuple[KeyColumn, ...]  # from the model, unless it proves to need them


@dataclass(frozen=True)
class TrainingData:
    X: Any
    y: np.ndarray  # as `targets` gives it
    classes: np.ndarray | None  # the labels; None for multilabel targets and numbers


@dataclass(frozen=True)
class FittedBases:
    """The fitted models, and their outputs on rows that they did not train on."""

    bases: list[Base]
    outputs: list[np.ndarray]  # (N, columns) for each
    tested: np.ndarray  # (N,) bool; the other rows have no outputs


def is_pairwise(model: Any) -> bool:
    """Whether its X has a column for each training row."""
    return hasattr(model, "__sklearn_tags__") and get_tags(model).input_tags.pairwise


def use_prefit(recipes: list[Recipe], rows: TrainingData, skip: bool) -> FittedBases:
    def use(recipe: Recipe) -> tuple[Base, np.ndarray]:
        base = _as_base(recipe, recipe.model, rows, pretrained=True)
        return base, base.outputs(rows.X)

    results = {recipe.name: guarded(skip, _attempt, use, recipe) for recipe in recipes}
    report_failures(results, LEFT_OUT)
    used = [each for each in results.values() if not isinstance(each, ModelFailure)]
    return FittedBases(
        [base for base, _ in used], [out for _, out in used], np.ones(len(rows.y), bool)
    )


def fit_bases(
    recipes: list[Recipe],
    rows: TrainingData,
    splits: list[Split],
    skip: bool,
    n_jobs: int | None,
    verbose: int,
) -> FittedBases:
    """Fit the models on all rows, and on each fold that has more than one class to train on."""
    y = rows.y
    splits = [(train, test) for train, test in splits if len(train) and len(test)]
    if has_classes(y):
        splits = [(train, test) for train, test in splits if np.ptp(y[train]) > 0]
    if not splits:
        needed = "two classes" if has_classes(y) else "other rows"
        raise ValueError(
            f"No split of cv has test rows and {needed} to train on, with n_samples={len(y)}. "
            "Change cv."
        )
    run, jobs = delayed(guarded), []
    for recipe in recipes:
        jobs.append(run(skip, _attempt, _fit_all, recipe, rows))
        jobs += [run(skip, _attempt, _fold, recipe, rows, split) for split in splits]
    if verbose:
        running = Parallel(n_jobs, return_as="generator")(jobs)
        done = iter(list(tqdm(running, "Base models", len(jobs), unit="fit")))
    else:
        done = iter(Parallel(n_jobs)(jobs))

    results: dict[str, Any] = {}
    for recipe in recipes:
        own = list(islice(done, 1 + len(splits)))
        results[recipe.name] = next((each for each in own if isinstance(each, ModelFailure)), own)
    report_failures(results, LEFT_OUT)
    bases, outputs, tests = [], [], np.concatenate([test for _, test in splits])
    for own in results.values():
        if not isinstance(own, ModelFailure):
            (base, refused_weights), *blocks = own
            bases.append(base)
            outputs.append(_by_row(np.vstack(blocks), tests, len(y)))
            if refused_weights:
                warn_unweighted(base.name)
    return FittedBases(bases, outputs, np.bincount(tests, minlength=len(y)) > 0)


def _by_row(outputs: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """The mean of the answers for each of `count` rows, as one may be tested several times."""
    answered = ~np.isnan(outputs)
    total, answers = np.zeros((2, count, outputs.shape[1]))
    np.add.at(total, rows, np.where(answered, outputs, 0))
    np.add.at(answers, rows, answered)
    return total / np.where(answers > 0, answers, np.nan)


def _attempt(job: Callable[..., Result], recipe: Recipe, *arguments: Any) -> Result:
    """A model that fails for want of a hidden column, and names it, has asked for it."""
    try:
        return job(recipe, *arguments)
    except Exception as error:
        hidden = tuple(key for key in recipe.hidden if not key.is_missed_in(error))
        if hidden == recipe.hidden:
            raise
    return _attempt(job, replace(recipe, hidden=hidden), *arguments)


def _as_base(recipe: Recipe, model: Any, rows: TrainingData, pretrained: bool) -> Base:
    classes = rows.classes
    if classes is not None and pretrained:
        X = without(recipe.hidden, rows.X)
        classes = pretrained_classes(model, recipe.method, X, rows.y, classes)
    elif classes is not None:
        classes = trained_classes(model, classes)
    return Base(recipe.name, model, recipe.method, classes, recipe.hidden)


def _fit(model: Any, X: Any, y: np.ndarray, arguments: FitArguments) -> tuple[Any, bool]:
    """A fitted clone, and whether it turned out to take no weights."""
    fitted = clone(model)
    try:
        fitted.fit(X, y, **arguments.values)
    except (TypeError, ValueError) as error:
        if arguments.on_trial is None or "sample_weight" not in str(error):
            if y.ndim == 2 and is_continuous(y):
                error.add_note("If it predicts only one target, wrap it in MultiOutputRegressor.")
            raise
        return _fit(model, X, y, arguments.without_weights())[0], True
    return fitted, False


def _fit_all(recipe: Recipe, rows: TrainingData) -> tuple[Base, bool]:
    X = without(recipe.hidden, rows.X)
    model, refused_weights = _fit(recipe.model, X, rows.y, recipe.arguments)
    base = _as_base(recipe, model, rows, is_frozen(model))
    if recipe.hidden:  # a model that learns nothing reads X only now
        base.outputs(take_rows(rows.X, np.arange(1)))
    return base, refused_weights


def _fold(recipe: Recipe, rows: TrainingData, split: Split) -> np.ndarray:
    train, test = split
    X, y = without(recipe.hidden, take_rows(rows.X, train)), rows.y[train]
    X_test = take_rows(rows.X, test)
    if is_pairwise(recipe.model) and not is_frozen(recipe.model):
        X, X_test = take_columns(X, train), take_columns(X_test, train)
    arguments = recipe.arguments.for_rows(train, len(rows.y))
    try:
        model, _ = _fit(recipe.model, X, y, arguments)
    except ValueError:
        # XGBoost refuses class indices with a gap, which a fold without a rare class has.
        known, dense = np.unique(y, return_inverse=True)
        if rows.classes is None or len(known) == len(rows.classes) or is_regressor(recipe.model):
            raise
        base = _as_base(recipe, _fit(recipe.model, X, dense, arguments)[0], rows, False)
        if recipe.method == "predict":
            return np.interp(base.outputs(X_test), np.arange(len(known)), known)
        return base.outputs(X_test, known)
    return _as_base(recipe, model, rows, is_frozen(model)).outputs(X_test)
