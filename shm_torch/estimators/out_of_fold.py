"""Fit the base models, and collect their outputs on rows that they did not train on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone, is_regressor
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from ..estimator_outputs import align_outputs, read_multilabel_outputs
from .encoding import count_rows, take_rows
from .folds import Split


@dataclass(frozen=True)
class Base:
    name: str
    model: Any
    method: str

    def outputs(self, X: Any, classes: np.ndarray | None, known: Any = None) -> np.ndarray:
        """In the layout of `StackingClassifier.transform`. No `classes` means multilabel."""
        if classes is None:
            return read_multilabel_outputs(self.name, self.model, self.method, X)
        known = getattr(self.model, "classes_", None) if known is None else known
        return align_outputs(
            self.name, getattr(self.model, self.method)(X), self.method, known, classes
        )


def fit_bases(
    bases: list[Base],
    X: Any,
    y: np.ndarray,
    splits: list[Split],
    params: dict[str, dict[str, Any]],
    n_jobs: int | None,
    verbose: int,
) -> tuple[list[Any], list[np.ndarray], np.ndarray]:
    """The models fitted on all rows, their out-of-fold outputs, and which rows have those.

    A row that is tested several times gets the mean. A fold that trains on one class is skipped.
    """
    splits = [(a, b) for a, b in splits if len(a) and len(b) and (y.ndim > 1 or np.ptp(y[a]) > 0)]
    if not splits:
        raise ValueError("No split of cv has test rows and two classes to train on. Change cv.")
    jobs = [delayed(_fit)(base.model, X, y, params[base.name]) for base in bases]
    jobs += [
        delayed(_fold)(base, X, y, split, params[base.name]) for base in bases for split in splits
    ]
    if verbose:
        running = Parallel(n_jobs, return_as="generator")(jobs)
        results = iter(list(tqdm(running, "Base models", len(jobs), unit="fit")))
    else:
        results = iter(Parallel(n_jobs)(jobs))

    models = [next(results) for _ in bases]
    tested = np.concatenate([test for _, test in splits])
    times, outputs = np.bincount(tested, minlength=len(y)), []
    for _ in bases:
        stacked = np.concatenate([next(results) for _ in splits])
        outputs.append(np.zeros((len(y), stacked.shape[1])))
        np.add.at(outputs[-1], tested, stacked / times[tested, None])
    return models, [block[times > 0] for block in outputs], times > 0


def _fit(model: Any, X: Any, y: np.ndarray, params: dict[str, Any]) -> Any:
    model = clone(model)
    model.fit(X, y, **params)
    return model


def _fold(base: Base, X: Any, y: np.ndarray, split: Split, params: dict[str, Any]) -> np.ndarray:
    train, test = split

    def per_row(value: Any) -> bool:
        return (isinstance(value, list) or np.ndim(value) > 0) and count_rows(value) == len(y)

    params = {key: take_rows(v, train) if per_row(v) else v for key, v in params.items()}
    classes, known = np.unique(y) if y.ndim == 1 else None, None
    try:
        model = _fit(base.model, take_rows(X, train), y[train], params)
    except ValueError:
        # XGBoost refuses class indices with a gap, which a fold without a rare class has.
        known, dense = np.unique(y[train], return_inverse=True)
        if classes is None or len(known) == len(classes) or is_regressor(base.model):
            raise
        model = _fit(base.model, take_rows(X, train), dense, params)
    fitted = Base(base.name, model, base.method)
    if known is not None and base.method == "predict":
        return known[fitted.outputs(take_rows(X, test), classes).astype(int)].astype(float)
    return fitted.outputs(take_rows(X, test), classes, known)
