"""Check y, the weights and the groups, and turn them into plain arrays.

From here on y is class indices (N,), 0/1 for each label (N, K), or numbers to regress, (N,) or
(N, K). Only those numbers are floats.
"""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_array, column_or_1d

from ..estimator_outputs import is_gap

ClassWeights = list[tuple[np.ndarray, np.ndarray]]  # for each column of y: labels, and weights


def encode_labels(y: Any, rows: int) -> tuple[Any, np.ndarray]:
    """`classes_`, and class indices (N,) or a multilabel indicator matrix."""
    y = _as_array(y, rows)
    if y.dtype == object and all(isinstance(v, int | np.integer | np.bool_) for v in y.flat):
        y = np.array(y.tolist())
    kind = type_of_target(y.astype(float) if _holds_floats(y) else y)
    if kind.startswith("continuous"):
        raise ValueError(
            f"Unknown label type: {kind}. A classifier needs classes, but y holds fractions. To "
            "predict numbers, use SHMStackingRegressor."
        )
    check_classification_targets(y)
    if kind == "multilabel-indicator":
        if not np.isin(y, (0, 1)).all():
            raise ValueError("Multilabel targets must be 0 or 1.")
        return [np.array([0, 1], dtype=y.dtype) for _ in y.T], y.astype(int)
    classes, indices = np.unique(column_or_1d(y, warn=True), return_inverse=True)
    if len(classes) < 2:
        raise ValueError(f"y has only one class, {classes[0]}. Fit on two or more.")
    return classes, indices


def index_labels(y: Any, rows: int, classes: Any) -> np.ndarray:
    """New labels as `encode_labels` would have given them, in a fit that found these `classes`."""
    y = _as_array(y, rows)
    if isinstance(classes, list):
        if y.shape[1:] != (len(classes),) or not np.isin(y, (0, 1)).all():
            raise ValueError(
                f"y must hold 0 or 1 for each of {len(classes)} labels, as in the fit."
            )
        return y.astype(int)
    index = {label: position for position, label in enumerate(classes.tolist())}
    labels = column_or_1d(y, warn=True).tolist()
    if unknown := [label for label in dict.fromkeys(labels) if label not in index]:
        raise ValueError(
            f"y has the labels {unknown[:10]}, but the fit knew only {list(index)[:10]}. Spell "
            "them alike, or fit again to add a class."
        )
    return np.array([index[label] for label in labels])


def read_numbers(y: Any, rows: int) -> np.ndarray:
    """The targets of a regression. As in scikit-learn, a single column is a vector."""
    categorical = _is_categorical(y)
    y = _as_array(y, rows)
    labelled = y.dtype == object and any(isinstance(v, str | bytes | bool) for v in y.flat)
    if categorical or labelled or y.dtype.kind in "bUS":
        raise ValueError(
            f"y holds class labels, such as {y.ravel()[:1].tolist()[0]!r}. Use "
            "SHMStackingClassifier, or convert y to numbers if that is what they are."
        )
    if y.dtype.kind in "mM":
        raise ValueError("y holds dates or durations. Convert them to numbers, such as seconds.")
    y = check_array(y, ensure_2d=False, dtype=float, input_name="y")
    return column_or_1d(y, warn=True) if y.shape[1:] == (1,) else y


def _is_categorical(y: Any) -> bool:
    """By the dtype of pandas or of polars."""
    return str(getattr(y, "dtype", "")).lower().startswith(("categor", "enum"))


def _holds_floats(y: np.ndarray) -> bool:
    return y.dtype == object and all(isinstance(value, float) for value in y.flat)


def _as_array(y: Any, rows: int) -> np.ndarray:
    y = y.toarray() if sparse.issparse(y) else y
    _refuse_gaps(y)
    y = check_array(np.asarray(y), ensure_2d=False, dtype=None, input_name="y")
    if len(y) != rows:
        raise ValueError(f"X and y have inconsistent numbers of samples: {rows} and {len(y)}.")
    return y


def _refuse_gaps(y: Any) -> None:
    # In a list of text, NumPy would turn NaN into a class called "nan".
    labels = np.array(y, dtype=object) if isinstance(y, list | tuple) else np.asarray(y)
    if labels.ndim == 0 or labels.dtype.kind not in "Of":
        return
    gaps = np.isnan(labels) if labels.dtype.kind == "f" else np.vectorize(is_gap, [bool])(labels)
    if len(rows := np.unique(gaps.nonzero()[0])):
        raise ValueError(
            f"Input y contains NaN or another missing label in {len(rows)} of its rows, first in "
            f"row {rows[0]}. Drop those rows from X and y, or label them."
        )


def check_weights(sample_weight: Any, rows: int) -> np.ndarray:
    weight = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=float)
    if weight.shape not in ((), (rows,)):
        raise ValueError(f"sample_weight has shape {weight.shape}, but X has {rows} rows.")
    if not np.isfinite(weight).all() or (weight < 0).any() or not weight.any():
        raise ValueError("sample_weight must be finite and >= 0, and the weights not all zero.")
    return weight * np.ones(rows)


def check_groups(groups: Any, rows: int) -> np.ndarray | None:
    if groups is None:
        return None
    groups = np.asarray(groups)
    if groups.size != rows:
        raise ValueError(f"groups has {groups.size} entries, but X has {rows} rows.")
    return groups.ravel()


def learn_class_weights(class_weight: Any, labels: np.ndarray, classes: Any) -> ClassWeights:
    """Settled at the fit, so that "balanced" does not follow the few rows of an update."""
    if class_weight is None:
        return []
    named = _named_columns(labels, classes)
    options = class_weight if isinstance(class_weight, list) else [class_weight] * len(named)
    if len(options) != len(named):
        raise ValueError(f"class_weight has {len(options)} dicts, but y has {len(named)} columns.")
    found = []
    for option, column in zip(options, named, strict=True):
        values, first = np.unique(column, return_index=True)
        found.append((values, compute_sample_weight(option, column)[first]))
    return found


def weigh_classes(class_weights: ClassWeights, labels: np.ndarray, classes: Any) -> np.ndarray:
    weight = np.ones(len(labels))
    for column, pairs in zip(_named_columns(labels, classes), class_weights, strict=False):
        for label, factor in zip(*pairs, strict=True):
            weight[column == label] *= factor
    return weight


def _named_columns(labels: np.ndarray, classes: Any) -> np.ndarray:
    return labels.T if labels.ndim == 2 else classes[labels][None]


def require_two_classes(labels: np.ndarray) -> None:
    if labels.ndim == 1 and len(np.unique(labels)) < 2:
        raise ValueError(
            "Only one class has rows of positive weight that the head can learn from. Give it two "
            "or more: check the weights, and which rows cv tests."
        )
