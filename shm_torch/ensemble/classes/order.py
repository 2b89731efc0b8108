"""Match the labels with the columns of the models' outputs."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..inputs.batches import to_array
from ..layout import Layout
from ..models import Adapter, Estimator
from ..models.scikit_learn import BINARY_CODES, same_binary


def encode(
    labels: np.ndarray, models: list[Adapter], count: int | None, layout: Layout, given: Any
) -> tuple[list[Any], np.ndarray]:
    """The classes, and the labels as the head takes them."""
    if layout.multilabel:
        if not np.isin(labels, (0, 1)).all():
            raise ValueError(
                "Labels in the shape of the models' outputs are multilabel targets, and must be 0 "
                "or 1. For soft labels pass labels.argmax(1); for scores, a threshold."
            )
        if (labels.sum(1) == 1).all():
            warnings.warn(
                "Each row has exactly one label, but these are taken as multilabel targets, each "
                "with its own sigmoid. For one class a row, pass labels.argmax(1).",
                stacklevel=2,
            )
        return list(range(labels.shape[1])) if given is None else list(given), labels.astype(int)

    if not holds_classes(labels):
        raise ValueError(
            "labels must be integers, bool or text, without gaps. Mark a missing one with "
            "ignore_index. For soft labels pass labels.argmax(1), or a threshold. Several inputs "
            "go in a tuple, as ((a, b), labels)."
        )
    if given is None:
        seen = np.unique(labels).tolist()
        classes = find_classes(seen, models, count, by_index=layout.position_dims > 0)
    else:
        classes = to_array(given).tolist()
        if len(set(classes)) != len(classes) or count not in (None, len(classes)):
            raise ValueError(f"classes must name each of the models' {count} classes once.")
    return classes, class_indices(labels, classes)


def holds_classes(labels: np.ndarray) -> bool:
    """Whether the labels are integers, bool or text, without gaps."""
    if labels.dtype.kind == "O":
        return len({isinstance(label, str) for label in labels.flat}) == 1 and None not in labels
    return labels.dtype.kind != "f" or bool((labels % 1 == 0).all())


def find_classes(
    seen: list[Any], models: list[Adapter], count: int | None, by_index: bool
) -> list[Any]:
    """The class of each column, given the labels `seen`. `count` is the number of classes that
    the modules and functions score. With `by_index`, integers can only be column numbers."""
    is_text = isinstance(seen[0], str)
    if is_text:
        for names in (each.class_names() for each in models if not isinstance(each, Estimator)):
            if set(seen) <= set(names) and len(names) == count:
                return names

    classes = set(seen)
    for known in (each.class_names() for each in models if isinstance(each, Estimator)):
        if known and isinstance(known[0], str) == is_text and not same_binary(known, seen):
            classes |= set(known)
    if count is None:
        return sorted(classes)
    if classes <= set(range(count)):
        return [False, True] if isinstance(seen[0], bool) and count == 2 else list(range(count))
    if len(classes) == count and (is_text or not by_index or classes <= BINARY_CODES):
        return sorted(classes)
    raise ValueError(
        f"The models score {count} classes, but the labels have {len(classes)}: "
        f"{sorted(classes)[:20]}. Use the column numbers 0 to {count - 1} as labels, or say which "
        "class each column is with fit(..., classes=[...]). ignore_index leaves a label out."
    )


def class_indices(labels: np.ndarray, classes: list[Any]) -> np.ndarray:
    values, inverse = np.unique(labels, return_inverse=True)
    position = {label: index for index, label in enumerate(classes)}
    if unknown := [value for value in values.tolist() if value not in position]:
        raise ValueError(f"The labels {unknown[:10]} are not among the classes {classes[:20]}.")
    return np.array([position[value] for value in values.tolist()])[inverse]


def labels_at(index: Tensor, classes: Sequence[Any]) -> Any:
    """A tensor, or an array if the classes are text."""
    if isinstance(classes[0], str):
        return np.array(classes)[index.cpu().numpy()]
    return torch.tensor(classes, device=index.device)[index]
