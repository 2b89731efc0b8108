"""Read a fitted scikit-learn style model's outputs, in the caller's order of classes."""

from typing import Any

import numpy as np

METHODS = ("predict_proba", "decision_function", "predict")


def choose_method(name: str, model: Any, wanted: str = "auto") -> str:
    if wanted not in ("auto", *METHODS):
        raise ValueError(f"stack_method must be 'auto' or one of {METHODS}, but is {wanted!r}.")
    methods = METHODS if wanted == "auto" else (wanted,)
    for method in methods:
        if hasattr(model, method):
            return method
    raise ValueError(f"Base model {name!r} does not implement {' or '.join(methods)}.")


def require_finite(name: str, finite: bool) -> None:
    if not finite:
        raise ValueError(
            f"Base model {name!r} returned NaN or infinite outputs. Check its inputs, or repair or "
            "drop the model."
        )


def align_outputs(name: str, raw: Any, method: str, known: Any, classes: np.ndarray) -> np.ndarray:
    """What `method` returned from a model with the classes `known`, as one column for each of
    `classes`; for two classes, only the second's. `predict` gives one column of class indices.
    A row with no answer, which is NaN or None, stays NaN."""
    raw = np.asarray(raw)
    require_finite(name, raw.dtype.kind != "f" or not np.isinf(raw).any())
    if method == "predict":
        if known is None and raw.dtype.kind == "f":  # a regressor on the class index
            return raw.reshape(-1, 1).astype(float)
        labels, indices = raw.ravel(), np.full((raw.size, 1), np.nan)
        answered = ~_are_gaps(labels)
        values, rows = np.unique(labels[answered], return_inverse=True)
        indices[answered, 0] = _positions(name, values, classes)[rows]
        return indices

    columns = _positions(name, classes if known is None else known, classes)
    scores, proba = raw.reshape(len(raw), -1).astype(float), method == "predict_proba"
    if scores.shape[1] == 1 and len(columns) == 2:
        scores = np.hstack([proba - scores, scores])
    if scores.shape[1] != len(columns):
        raise ValueError(
            f"Base model {name!r} returned {scores.shape[1]} columns from {method} for its "
            f"{len(columns)} classes. It must score each class once (for SVC, use 'ovr')."
        )
    # A class that the model has never seen gets no probability, or a score below all others.
    floor = np.zeros((len(scores), 1)) if proba else scores.min(1, keepdims=True) - 1
    full = floor.repeat(len(classes), 1)
    full[:, columns] = scores
    full[np.isnan(scores).any(1)] = np.nan
    if len(classes) > 2:
        return full
    return full[:, 1:] if proba else np.diff(full) / 2


def read_multilabel_outputs(name: str, model: Any, method: str, X: Any) -> np.ndarray:
    """One column for each label."""
    raw = getattr(model, method)(X)
    if isinstance(raw, list):  # a table for each label, with one column if that was constant
        known = getattr(model, "classes_", [(0, 1)] * len(raw))
        raw = np.column_stack([table @ np.equal(k, 1) for table, k in zip(raw, known, strict=True)])
    outputs = np.asarray(raw.toarray() if hasattr(raw, "toarray") else raw, dtype=float)
    require_finite(name, not np.isinf(outputs).any())
    return outputs


def votes(indices: np.ndarray, n_classes: int) -> np.ndarray:
    """Predicted class indices (N, 1), laid out as probabilities. A regressor splits its vote."""
    shares = 1 - np.abs(indices.clip(0, n_classes - 1) - np.arange(n_classes)).clip(max=1)
    return shares[:, 1:] if n_classes == 2 else shares


def is_gap(value: Any) -> bool:
    """None, NaN, NaT or pandas' NA."""
    return not isinstance(value, str | bytes) and str(value) in ("None", "nan", "<NA>", "NaT")


def _are_gaps(values: np.ndarray) -> np.ndarray:
    return np.vectorize(is_gap, [bool])(values) if values.dtype == object else values != values


def _positions(name: str, values: Any, classes: np.ndarray) -> np.ndarray:
    index = {label: position for position, label in enumerate(classes.tolist())}
    values = np.asarray(values).tolist()
    if unknown := [value for value in values if value not in index]:
        raise ValueError(
            f"Base model {name!r} has the classes {unknown[:10]}, which are not among the labels "
            f"{list(index)[:10]}. Fit with labels of the same form, and with rows of every class."
        )
    return np.array([index[value] for value in values], dtype=int)
