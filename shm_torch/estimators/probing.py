"""Find out whether any fitted base model reads a column."""

import warnings
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .base_models import Base
from .inputs.supervision import is_continuous, strata_of
from .inputs.tables import count_rows, shuffle_column, take_rows
from .key_columns import without

PROBE_ROWS = 256


class Probe:
    """Shuffles a column among some rows, and looks for a change in what the models make of them."""

    def __init__(self, bases: list[Base], X: Any, y: np.ndarray) -> None:
        self.bases, self.X, self.y = bases, X, y
        self.unshuffled: dict[str, np.ndarray] = {}

    @cached_property
    def sample(self) -> Any:
        return take_rows(self.X, _rows_of_every_class(self.y))

    @cached_property
    def preparations(self) -> list[list[Any] | None]:
        return [_preparation(base.model) for base in self.bases]

    def is_read(self, position: int) -> bool:
        if any(steps == [] for steps in self.preparations):
            return True
        order = np.random.default_rng(0).permutation(count_rows(self.sample))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                shuffled = shuffle_column(self.sample, position, order)
                return any(map(partial(self._notices, shuffled), self.bases, self.preparations))
            except Exception:  # a model that objects to the shuffle has looked at the column
                return True

    def _notices(self, shuffled: Any, base: Base, steps: list[Any] | None) -> bool:
        if base.name not in self.unshuffled:
            self.unshuffled[base.name] = _response(base, steps, self.sample)
        before, after = self.unshuffled[base.name], _response(base, steps, shuffled)
        if before.dtype.kind != "f":
            return not np.array_equal(before.astype(str), after.astype(str))
        return not np.allclose(before, after, rtol=1e-12, atol=1e-14, equal_nan=True)


def _rows_of_every_class(y: np.ndarray) -> np.ndarray:
    """Evenly spaced within each class, or within each count of labels."""
    strata = y.sum(1) if y.ndim == 2 and not is_continuous(y) else strata_of(y)
    members = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
    each = max(2, PROBE_ROWS // len(members))
    return np.sort(np.concatenate([rows[:: -(-len(rows) // each)] for rows in members]))


def _unwrapped(model: Any) -> Any:
    while isinstance(model, FrozenEstimator) or hasattr(model, "best_estimator_"):
        model = model.estimator if isinstance(model, FrozenEstimator) else model.best_estimator_
    return model


def _steps(model: Any) -> list[Any]:
    """The model as a flat list of steps."""
    model = _unwrapped(model)
    if not isinstance(model, Pipeline):
        return [model]
    active = [step for _, step in model.steps if step not in (None, "passthrough")]
    return [inner for step in active for inner in _steps(step)]


def _weighs_all(step: Any) -> bool:
    """Whether a step considers every column that it gets, even if it then uses only a few."""
    if isinstance(step, Pipeline):  # within an ensemble
        return False
    if type(step).__module__.startswith("sklearn.") and hasattr(step, "predict"):
        inside = (each for each in step.get_params().values() if hasattr(each, "fit"))
        return all(_weighs_all(each) for each in inside if not isinstance(each, type))
    return any(hasattr(step, name) for name in ("coef_", "feature_importances_", "get_support"))


def _preparation(model: Any) -> list[Any] | None:
    """The steps before the first that weighs all its columns, or None if no step is known to."""
    steps = _steps(model)
    return next((steps[:index] for index, step in enumerate(steps) if _weighs_all(step)), None)


def _response(base: Base, steps: list[Any] | None, X: Any) -> np.ndarray:
    """What the preparing steps make of X, or else the model's outputs."""
    if steps is None:
        return base.outputs(X)
    X = without(base.hidden, X)
    for step in steps:
        X = step.transform(X) if hasattr(step, "transform") else X  # samplers act only in a fit
    if sparse.issparse(X):  # a random sum of each row's entries stands for them
        return X @ np.random.default_rng(0).random(X.shape[1])
    return np.asarray(X)
