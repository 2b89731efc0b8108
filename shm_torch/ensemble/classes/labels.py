"""Find the classes, from the labels and from what the models name."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..inputs.batches import to_array
from ..models.named_outputs import fold
from ..models.scikit_learn import BINARY_CODES, same_binary

REGRESSION = 'For continuous targets, use SHMEnsemble(models, "regression").'


@dataclass(frozen=True)
class Offer:
    """The columns that one model has."""

    name: str
    count: int | None  # None for a model that names its classes, as scikit-learn's and votes do
    names: list[Any]  # its own for the columns, if any
    chosen: Mapping[Any, list[Any]] | None  # its entry in class_columns


def holds_classes(labels: np.ndarray) -> bool:
    """Whether the labels are integers, bool or text, without gaps."""
    if labels.dtype.kind == "O":
        if None in labels or len({isinstance(label, str) for label in labels.flat}) != 1:
            return False
        return isinstance(labels.flat[0], str) or holds_classes(labels.astype(float))
    return labels.dtype.kind != "f" or bool((labels % 1 == 0).all())


def encode_classes(
    labels: np.ndarray, offers: list[Offer], given: Any, by_index: bool
) -> tuple[list[Any], np.ndarray]:
    """The classes, and each label's number among them. `given` are the user's classes. With
    `by_index`, integers can only be column numbers."""
    if not holds_classes(labels):
        raise ValueError(
            f"labels must be integers, bool or text, without gaps. {REGRESSION} Mark a missing "
            "label with ignore_index. For soft labels pass labels.argmax(1), or a threshold. "
            "Several inputs go in a tuple, as ((a, b), labels)."
        )
    seen, count = np.unique(labels).tolist(), _fixed_count(offers)
    classes = _find(seen, offers, count, by_index) if given is None else _given(given, count)
    return classes, class_indices(labels, classes)


def class_indices(labels: np.ndarray, classes: list[Any]) -> np.ndarray:
    values, inverse = np.unique(labels, return_inverse=True)
    position = {label: index for index, label in enumerate(classes)}
    if unknown := [value for value in values.tolist() if value not in position]:
        raise ValueError(f"The labels {unknown[:10]} are not among the classes {classes[:20]}.")
    return np.array([position[value] for value in values.tolist()])[inverse]


def encode_multilabel(labels: np.ndarray, given: Any) -> tuple[list[Any], np.ndarray]:
    if not np.isin(labels, (0, 1)).all():
        raise ValueError(
            "Labels in the shape of the models' outputs are multilabel targets, and must be 0 or "
            f"1. For soft labels pass labels.argmax(1); for scores, a threshold. {REGRESSION}"
        )
    if (labels.sum(1) == 1).all():
        warnings.warn(
            "Each row has exactly one label, but these are taken as multilabel targets, each "
            "with its own sigmoid. For one class a row, pass labels.argmax(1).",
            stacklevel=2,
        )
    count = labels.shape[1]
    return list(range(count)) if given is None else _given(given, count), labels.astype(int)


def labels_at(index: Tensor, classes: Sequence[Any]) -> Any:
    """A tensor, or an array if the classes are text."""
    if isinstance(classes[0], str):
        return np.array(classes)[index.cpu().numpy()]
    return torch.tensor(classes, device=index.device)[index]


def _fixed_count(offers: list[Offer]) -> int | None:
    """The number of classes of the models whose columns can be told only by their position."""
    counts = {o.name: o.count for o in offers if o.count and not o.names and o.chosen is None}
    if len(set(counts.values())) > 1:
        raise ValueError(
            f"The models score different numbers of classes: {counts}. Say which of a model's "
            "columns stand for each class, with class_columns={name: {label: columns}}. A model "
            "that votes must give its classes as text, such as '2'."
        )
    return next(iter(counts.values()), None)


def _given(given: Any, count: int | None) -> list[Any]:
    classes = to_array(given).tolist()
    if len(set(classes)) != len(classes) or count not in (None, len(classes)):
        raise ValueError(
            f"classes must name each of the {count or len(set(classes))} classes once."
        )
    return classes


def _find(seen: list[Any], offers: list[Offer], count: int | None, by_index: bool) -> list[Any]:
    is_text, spelled = isinstance(seen[0], str), {fold(label): label for label in seen}
    named = [o for o in offers if o.count and o.names and o.chosen is None]
    named.sort(key=lambda offer: len(offer.names))
    has_chosen = any(offer.chosen is not None for offer in offers)
    for offer in named:
        names = _respelled(offer.names, seen, spelled)
        if set(seen) <= set(names) and offer.count == (count or offer.count) and not has_chosen:
            return names

    classes = set(seen)
    for offer in offers:
        known = list(offer.chosen or ()) or ([] if offer.count else offer.names)
        if known and isinstance(known[0], str) == is_text and not same_binary(known, seen):
            classes |= set(_respelled(known, seen, spelled))
    if count is None and not has_chosen:
        folded = set(map(fold, classes))
        widths = [len(offer.names) for offer in named if not set(map(fold, offer.names)) <= folded]
        fitting = (w for w in widths if w == len(classes) or classes <= set(range(w)))
        count = next(fitting, widths[0] if widths else None)
    if count is None:
        return sorted(classes)
    if classes <= set(range(count)):
        return [False, True] if isinstance(seen[0], bool) and count == 2 else list(range(count))
    if len(classes) == count and (is_text or not by_index or classes <= BINARY_CODES):
        return sorted(classes)
    raise ValueError(
        f"The models score {count} classes, but the labels have {len(classes)}: "
        f"{sorted(classes)[:20]}. Use the column numbers 0 to {count - 1} as labels, or say which "
        "class each column is: for all models with fit(..., classes=[...]), or for each with "
        f"class_columns. ignore_index leaves a label out. {'' if is_text else REGRESSION}".strip()
    )


def _respelled(names: list[Any], seen: list[Any], spelled: dict[Any, Any]) -> list[Any]:
    """A model's names, as the labels spell them. "a" stays apart from "A" if it has both."""
    exact = set(names) & set(seen)
    twins = [spelled.get(fold(name), name) for name in names]
    return [n if n in exact or t in exact else t for n, t in zip(names, twins, strict=True)]
