"""Fit the base models, and collect their outputs on rows that they did not train on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone, is_regressor
from sklearn.utils import get_tags
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from .base_models import Base, is_frozen, pretrained_classes, trained_classes
from .fit_arguments import FitArguments, warn_unweighted
from .folds import Split
from .inputs.evidence import has_classes, is_continuous
from .inputs.tables import take_columns, take_rows
from .task_column import TaskColumn, without

Result = TypeVar("Result")


@dataclass(frozen=True)
class Recipe:
    """A base model as it was given, and how to fit it."""

    name: str
    model: Any
    method: str
    arguments: FitArguments
    hidden: TaskColumn | None  # from the model, unless it proves to need it


@dataclass(frozen=True)
class Rows:
    X: Any
    y: np.ndarray  # as `targets` gives it
    classes: np.ndarray | None  # the labels; None for multilabel targets and numbers


def is_pairwise(model: Any) -> bool:
    """Whether its X has a column for each training row."""
    return hasattr(model, "__sklearn_tags__") and get_tags(model).input_tags.pairwise


def use_prefit(recipes: list[Recipe], rows: Rows) -> tuple[list[Base], list[np.ndarray]]:
    def use(recipe: Recipe) -> tuple[Base, np.ndarray]:
        base = _as_base(recipe, recipe.model, rows, pretrained=True)
        return base, base.outputs(rows.X)

    used = [_attempt(use, recipe) for recipe in recipes]
    return [base for base, _ in used], [outputs for _, outputs in used]


def fit_bases(
    recipes: list[Recipe], rows: Rows, splits: list[Split], n_jobs: int | None, verbose: int
) -> tuple[list[Base], list[np.ndarray]]:
    """The models fitted on all rows, and their out-of-fold outputs: NaN for an untested row.

    A row that is tested several times gets the mean. A fold that trains on one class is skipped.
    """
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
    jobs = [delayed(_attempt)(_fit_all, recipe, rows) for recipe in recipes]
    jobs += [
        delayed(_attempt)(_fold, recipe, rows, split) for recipe in recipes for split in splits
    ]
    if verbose:
        running = Parallel(n_jobs, return_as="generator")(jobs)
        results = iter(list(tqdm(running, "Base models", len(jobs), unit="fit")))
    else:
        results = iter(Parallel(n_jobs)(jobs))

    bases = []
    for recipe in recipes:
        base, refused_weights = next(results)
        bases.append(base)
        if refused_weights:
            warn_unweighted(recipe.name)
    times, outputs = np.bincount(np.concatenate([b for _, b in splits]), minlength=len(y)), []
    for _ in recipes:
        blocks = [next(results) for _ in splits]
        total = np.zeros((len(y), blocks[0].shape[1]))
        for (_, test), block in zip(splits, blocks, strict=True):
            total[test] += block * np.bincount(test)[test, None]
        outputs.append(total / np.where(times > 0, times, np.nan)[:, None])
    return bases, outputs


def _attempt(job: Callable[..., Result], recipe: Recipe, *arguments: Any) -> Result:
    """A model that fails for want of the task column, and names it, has asked for it."""
    try:
        return job(recipe, *arguments)
    except Exception as error:
        if recipe.hidden is None or not recipe.hidden.is_missed_in(error):
            raise
    return job(replace(recipe, hidden=None), *arguments)


def _as_base(recipe: Recipe, model: Any, rows: Rows, pretrained: bool) -> Base:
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


def _fit_all(recipe: Recipe, rows: Rows) -> tuple[Base, bool]:
    X = without(recipe.hidden, rows.X)
    model, refused_weights = _fit(recipe.model, X, rows.y, recipe.arguments)
    base = _as_base(recipe, model, rows, is_frozen(model))
    if recipe.hidden is not None:  # a model that learns nothing reads X only now
        base.outputs(take_rows(rows.X, np.arange(1)))
    return base, refused_weights


def _fold(recipe: Recipe, rows: Rows, split: Split) -> np.ndarray:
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
            return known[base.outputs(X_test).astype(int)].astype(float)
        return base.outputs(X_test, known)
    return _as_base(recipe, model, rows, is_frozen(model)).outputs(X_test)
