"""A fitted base model: which of our classes its outputs stand for, and what the head gets."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from ..estimator_outputs import align_outputs, read_multilabel_outputs, votes
from .inputs.tables import count_rows
from .key_columns import KeyColumn, without
from .single_outputs import Reader, learn_reader


@dataclass(frozen=True)
class Base:
    name: str
    model: Any
    method: str
    # Our classes as it knows them, by label or index. None for multilabel targets and numbers.
    classes: np.ndarray | None
    hidden: tuple[KeyColumn, ...] = ()  # from the model

    def outputs(self, X: Any, known: Any = None) -> np.ndarray:
        """In the layout of `StackingClassifier.transform`. `known` replaces its `classes_`."""
        X = without(self.hidden, X)
        if self.classes is None:
            outputs = read_multilabel_outputs(self.name, self.model, self.method, X)
            return outputs.reshape(count_rows(X), -1) if outputs.ndim < 2 else outputs
        known = getattr(self.model, "classes_", None) if known is None else known
        raw = getattr(self.model, self.method)(X)
        if np.ndim(raw) < 2 and count_rows(X) == 1 and np.shape(raw) != (1,):  # it was squeezed
            raw = np.reshape(raw, (1, -1))
        if self._regresses:
            raw = np.asarray(raw, dtype=float)
        elif self.method == "decision_function" and np.ndim(raw) == 2 and _scores_pairs(self.model):
            raw = _from_pairs(raw, len(known))
        return align_outputs(self.name, raw, self.method, known, self.classes)

    def learn_reader(self, outputs: np.ndarray, y: np.ndarray) -> Reader | None:
        """For a model whose one column must stand for more than two classes."""
        if self.method != "predict" or self.classes is None or len(self.classes) == 2:
            return None
        scale = self.classes if self._regresses else np.arange(len(self.classes))
        return learn_reader(outputs[:, 0], y, scale)

    def scores(self, outputs: np.ndarray, reader: Reader | None) -> np.ndarray:
        """A column for each class or label; for two classes, one."""
        if reader is not None:
            return reader.apply(outputs[:, 0])
        if self.method != "predict" or self.classes is None:
            return outputs
        if self._regresses:
            outputs = np.interp(outputs, self.classes, np.arange(len(self.classes)))
        return votes(outputs, len(self.classes))

    @property
    def _regresses(self) -> bool:
        """Whether it predicts numbers on the scale of `classes`, and may fall between them."""
        numeric = self.classes is None or self.classes.dtype.kind in "iuf"
        return self.method == "predict" and numeric and not hasattr(self.model, "classes_")


def last_step(model: Any) -> Any:
    while isinstance(model, Pipeline):
        model = model.steps[-1][1]
    return model


def is_frozen(model: Any) -> bool:
    return isinstance(last_step(model), FrozenEstimator)


def has_frozen(model: Any) -> bool:
    """Whether any part of it was fitted elsewhere, as inside a `CalibratedClassifierCV`."""
    parts = model.get_params().values() if hasattr(model, "get_params") else ()
    return any(isinstance(part, FrozenEstimator) for part in (model, *parts))


def trained_classes(model: Any, classes: np.ndarray) -> np.ndarray:
    """For a model that we fitted: indices, unless it has kept labels from an earlier fit."""
    indices = np.arange(len(classes))
    known = getattr(model, "classes_", indices)
    return classes if not _among(known, indices) and _among(known, classes) else indices


def pretrained_classes(
    model: Any, method: str, X: Any, y: np.ndarray, classes: np.ndarray
) -> np.ndarray:
    """For a model that came fitted: the labels, unless it knows only their indices."""
    indices, numeric = np.arange(len(classes)), classes.dtype.kind in "iuf"
    if (known := getattr(model, "classes_", None)) is not None:
        # Among numeric labels, a few small numbers may as well be other classes as indices.
        by_index = _among(known, indices) and (not numeric or len(known) == len(classes))
        return indices if by_index and not _among(known, classes) else classes
    if method != "predict":
        return classes
    predicted = np.asarray(model.predict(X)).ravel()
    if predicted.dtype == object and numeric:  # None for no answer
        predicted = predicted.astype(float)
    if not numeric:
        return indices if predicted.dtype.kind in "iuf" else classes
    by_label, by_index = (np.nansum(np.abs(predicted - truth)) for truth in (classes[y], y))
    return indices if by_index < by_label else classes


def _among(values: Any, classes: np.ndarray) -> bool:
    with suppress(TypeError):
        return set(np.asarray(values).tolist()) <= set(classes.tolist())
    return False


def _scores_pairs(model: Any) -> bool:
    final = last_step(getattr(model, "best_estimator_", model))
    return getattr(final, "decision_function_shape", None) == "ovo"


def _from_pairs(margins: np.ndarray, classes: int) -> np.ndarray:
    """An SVC's margins for pairs of classes as each class's wins. The margins break ties."""
    first, second = np.triu_indices(classes, 1)
    sides = np.eye(classes)[first] - np.eye(classes)[second]
    return np.sign(margins) @ sides / 2 + np.tanh(margins @ sides) / 3
