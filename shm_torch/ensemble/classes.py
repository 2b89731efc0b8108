"""Match the labels with the columns of the models' outputs."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..estimator_outputs import align_outputs, choose_method, votes
from .base_models import is_estimator

_BINARY_CODES = {-1, 0, 1}  # -1/+1, 0/1 and bool labels mean the same
_ROWS_FOR_EACH_CLASS, _CLEAR_GAIN = (
    15,
    0.3,
)  # a gain in accuracy that chance does not give on so many


def holds_classes(labels: np.ndarray) -> bool:
    """Whether the labels are integers, bool or text, without gaps."""
    if labels.dtype.kind == "O":
        return len({isinstance(label, str) for label in labels.flat}) == 1 and None not in labels
    return labels.dtype.kind != "f" or bool((labels % 1 == 0).all())


def find_classes(
    seen: list[Any], models: dict[str, Any], count: int | None, by_index: bool
) -> list[Any]:
    """The class of each column, given the labels `seen`. `count` is the number of classes that
    the modules and functions score. With `by_index`, integers can only be column numbers."""
    is_text = isinstance(seen[0], str)
    if is_text:
        for names in map(class_names, models.values()):
            if set(seen) <= set(names) and len(names) == count:
                return names

    classes = set(seen)
    for known in map(_estimator_classes, models.values()):
        if known and isinstance(known[0], str) == is_text and not _same_binary(known, seen):
            classes |= set(known)
    if count is None:
        return sorted(classes)
    if classes <= set(range(count)):
        return [False, True] if isinstance(seen[0], bool) and count == 2 else list(range(count))
    if len(classes) == count and (is_text or not by_index or classes <= _BINARY_CODES):
        return sorted(classes)
    raise ValueError(
        f"The models score {count} classes, but the labels have {len(classes)}: "
        f"{sorted(classes)[:20]}. Use the column numbers 0 to {count - 1} as labels, or say which "
        "class each column is with fit(..., classes=[...]). ignore_index leaves a label out."
    )


def class_names(model: Any) -> list[str]:
    """The names that a Hugging Face model has for its columns, if any."""
    names = getattr(getattr(model, "config", None), "id2label", None)
    return [names[index] for index in sorted(names)] if isinstance(names, dict) else []


def class_indices(labels: np.ndarray, classes: list[Any]) -> np.ndarray:
    values, inverse = np.unique(labels, return_inverse=True)
    position = {label: index for index, label in enumerate(classes)}
    if unknown := [value for value in values.tolist() if value not in position]:
        raise ValueError(f"The labels {unknown[:10]} are not among the classes {classes[:20]}.")
    return np.array([position[value] for value in values.tolist()])[inverse]


def warn_of_another_order(predicted: np.ndarray, labels: np.ndarray, classes: list[Any]) -> None:
    """Sorted text, and integers that start at 1, may not be the order of the models' columns.
    Warn if the models' `predicted` columns (N, models) show that."""
    if not isinstance(classes[0], str) and (labels == 0).any():
        return
    columns, truth = predicted.ravel(), labels.repeat(predicted.shape[1])
    pairs, counts = np.unique(np.stack([columns, truth], 1), axis=0, return_counts=True)
    order = counts.argsort()
    most = dict(zip(pairs[order, 0].tolist(), counts[order].tolist(), strict=True))  # by column
    as_ordered, at_best = np.mean(columns == truth), sum(most.values()) / len(truth)
    by_guessing = np.bincount(labels).max() / len(labels)
    enough = len(labels) >= _ROWS_FOR_EACH_CLASS * len(classes)
    if enough and at_best > max(as_ordered, by_guessing) + _CLEAR_GAIN:
        warnings.warn(
            f"With their columns taken as {classes[:20]}, the models are right on {as_ordered:.0%} "
            f"of the rows, but in another order on up to {at_best:.0%}. Say which class each "
            "column is with fit(..., classes=[...]).",
            stacklevel=2,
        )


def labels_at(index: Tensor, classes: Sequence[Any]) -> Any:
    """A tensor, or an array if the classes are text."""
    if isinstance(classes[0], str):
        return np.array(classes)[index.cpu().numpy()]
    return torch.tensor(classes, device=index.device)[index]


def estimator_scores(name: str, model: Any, output: np.ndarray, classes: list[Any]) -> Tensor:
    """A scikit-learn model's output with a column for each class; of two, for the second alone."""
    known, method = _estimator_classes(model), choose_method(name, model)
    if _same_binary(known, classes):
        classes = sorted(known, reverse=classes[0] > classes[1])
    elif isinstance(classes[0], str) and known == list(range(len(classes))):
        classes = known  # it was trained on the classes' numbers
    output = align_outputs(name, output, method, known or None, np.array(classes))
    return torch.from_numpy(votes(output, len(classes)) if method == "predict" else output)


def _estimator_classes(model: Any) -> list[Any]:
    known = getattr(model, "classes_", None) if is_estimator(model) else None
    return [] if known is None else np.asarray(known).tolist()


def _same_binary(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) == 2 and {*first, *second} <= _BINARY_CODES
