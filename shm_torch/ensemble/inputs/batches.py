"""Batches of x with their labels, from whole data or from a loader."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from operator import length_hint
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, SequentialSampler

from ...tracing import is_transformed
from . import cutting, forms
from .forms import GROUPS_KEY, WEIGHTS_KEY, Form, Keys, count_rows, describe
from .frames import NumericFrame, is_frame

ROWS_TO_RULE_OUT_CHANCE = 30  # a column that equals the labels on so many rows is a copy of them


@dataclass(frozen=True)
class LabelledBatch:
    x: Any
    form: Form
    labels: Any
    weight: Any = None
    groups: Any = None
    rows: np.ndarray | None = None  # their numbers, if whole data were cut in another order


@dataclass(frozen=True)
class Batches:
    """Batches to go through once. `count` and `rows` are None where the source does not tell."""

    items: Iterable[LabelledBatch]
    count: int | None
    rows: int | None
    labels: Any = None  # of whole data


def labelled_batches(
    x: Any,
    labels: Any,
    weight: Any,
    keys: Keys,
    size_for: Callable[[Any], int] | None = None,
    form: Form | None = None,
) -> Batches:
    """A loader's batches, or whole data: in batches of `size_for(x)`, or else as a single one."""
    holds_rows, label_key = hasattr(x, "shape") or isinstance(x, Mapping), keys.label
    if is_stream(x) or (labels is None and hasattr(x, "__getitem__") and not holds_rows):
        if labels is not None or weight is not None:
            raise ValueError("With a loader, labels and weights come from its batches.")
        count = length_hint(x) or None
        return Batches(_read_loader(x, keys, form), count, _loader_rows(x, count, label_key))

    carried = _carried(x, label_key)
    if labels is None and carried[0] is None:
        raise ValueError(
            f"x is {describe(x)}. Pass as many labels as it has rows: as the second argument, or "
            f"in a dict or frame under label_key, which is {label_key!r}. A Dataset goes in a "
            "DataLoader."
        )
    labels = carried[0] if labels is None else labels
    whole = _read_batch(x, labels, carried[1] if weight is None else weight, carried[2], keys, form)
    rows = len(whole.labels)
    if size_for is None:
        return Batches([_take(whole, None, keys)], 1, rows, whole.labels)
    _check_whole(whole, keys)
    cuts = cutting.cuts(whole.x, rows, size_for(whole.x))
    return Batches((_take(whole, cut, keys) for cut in cuts), len(cuts), rows, whole.labels)


def require_fixed_order(x: Any) -> None:
    if not isinstance(x, DataLoader) or isinstance(x.dataset, IterableDataset):
        return
    if not isinstance(getattr(x.batch_sampler, "sampler", x.sampler), SequentialSampler):
        raise ValueError(
            "groups, splits and outputs go by the order of the rows, which this loader's sampler "
            f"changes. Build it with shuffle=False. Dict batches may have a {GROUPS_KEY!r} entry."
        )


def to_array(values: Any) -> np.ndarray:
    if not isinstance(values, Tensor):
        return np.asarray(values)
    values = values.detach().cpu()
    if is_transformed(values):  # it has no memory of its own to share
        return np.array(values.tolist())
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def is_stream(x: Any) -> bool:
    holds_rows = hasattr(x, "shape") or hasattr(x, "keys") or isinstance(x, Sequence)
    return isinstance(x, (IterableDataset, Iterator)) or (
        not holds_rows and isinstance(x, Iterable)
    )


def _loader_rows(loader: Any, count: int | None, label_key: str) -> int | None:
    if isinstance(loader, (list, tuple)):
        return sum(count_rows(_unpack(batch, label_key)[1]) or 0 for batch in loader)
    if isinstance(loader, DataLoader) and count is not None and loader.batch_size:
        most = count * loader.batch_size
        return min(most, len(loader.dataset)) if isinstance(loader.dataset, Sized) else most
    return None


def _read_loader(loader: Iterable[Any], keys: Keys, form: Form | None) -> Iterator[LabelledBatch]:
    extras = set()
    for item in loader:
        x, labels, weight, groups = _unpack(item, keys.label)
        extras.add((weight is None, groups is None))
        if len(extras) > 1:
            raise ValueError("Only some batches have weights or groups. Give them to all or none.")
        batch = _take(_read_batch(x, labels, weight, groups, keys, form), None, keys)
        form = batch.form
        if weight is not None and np.shape(weight)[:1] != (len(batch.labels),):
            raise ValueError(
                f"A batch's weights are {describe(weight)}, for {len(batch.labels)} rows. Give "
                "one for each row. For several inputs, nest them: ((a, b), labels)."
            )
        if len(batch.labels):
            yield batch


def _carried(x: Any, label_key: str) -> tuple[Any, Any, Any]:
    """The labels, weights and groups that a dict or frame holds."""
    if isinstance(x, Mapping):
        return x.get(label_key), x.get(WEIGHTS_KEY), x.get(GROUPS_KEY)
    return x[label_key] if is_frame(x) and label_key in x.columns else None, None, None


def _unpack(item: Any, label_key: str) -> tuple[Any, Any, Any, Any]:
    """A loader's batch as x, labels, weights and groups."""
    if isinstance(item, (tuple, list)) and len(item) in (2, 3):
        _, weight, groups = _carried(item[0], label_key)
        return item[0], item[1], item[2] if len(item) == 3 else weight, groups
    labels, weight, groups = _carried(item, label_key)
    if labels is None:
        raise ValueError(
            "Each batch must be (x, labels), (x, labels, weights), or a dict with the labels under "
            f"label_key, which is {label_key!r}. This one is {describe(item)}. Several inputs go "
            "in a tuple, as ((a, b), labels); whole data go to fit(x, labels)."
        )
    return item, labels, weight, groups


def _read_batch(
    x: Any, labels: Any, weight: Any, groups: Any, keys: Keys, form: Form | None
) -> LabelledBatch:
    rows = count_rows(labels)
    if rows is None or isinstance(labels, Mapping):
        raise ValueError(
            f"The labels are {describe(labels)}. Pass a tensor, array or list with one for each "
            "row. A Dataset gives single rows: wrap it in a DataLoader."
        )
    if form is None:
        x, form = forms.read_first_input(x, rows, keys)
    else:
        x = forms.read_input(x, form, keys, lazy=True)
    labels, weight, groups = (
        part if part is None or isinstance(part, Tensor) else np.asarray(part)
        for part in (labels, weight, groups)
    )
    return LabelledBatch(x, form, labels, weight, groups)


def _check_whole(whole: LabelledBatch, keys: Keys) -> None:
    rows, found = len(whole.labels), forms.leaves(whole.x)
    counts = {path: count_rows(leaf) for path, leaf in found.items()}
    if all(count is None for count in counts.values()):
        raise ValueError(
            f"x is {describe(whole.x)}, which cannot be cut into batches. Pass a loader, or a "
            "list of batches: fit([(x, labels)])."
        )
    for path, count in counts.items():
        if count not in (None, rows):
            raise ValueError(
                f"x{path} has {count} rows, and the labels {rows}. Pass as many labels as rows, "
                "or a loader without labels."
            )
    if whole.weight is not None and count_rows(whole.weight) != rows:
        raise ValueError(f"x has {rows} rows. Pass as many labels, and weights if any.")
    if rows >= ROWS_TO_RULE_OUT_CHANCE and (name := _copy_of_labels(whole, keys)) is not None:
        raise ValueError(
            f"x holds the labels, under {name!r}, where the models and the gate would see them. "
            f"Drop that entry, or build the ensemble with label_key={name!r}."
        )


def _copy_of_labels(whole: LabelledBatch, keys: Keys) -> str | None:
    """The name of an entry or column that equals the labels."""
    if whole.form.kind not in ("dict", "frame") or to_array(whole.labels).dtype.kind not in "biuf":
        return None
    suspects = None
    for start in range(0, len(whole.labels), cutting.MOST_ROWS):
        batch = _take(whole, slice(start, start + cutting.MOST_ROWS), keys)
        named, labels = batch.x, to_array(batch.labels)
        if isinstance(named, NumericFrame):
            named = dict(zip(named.columns, named.numbers.T, strict=True))
        suspects = [
            name
            for name in suspects or named
            if isinstance(named[name], Tensor) and named[name].shape == labels.shape
            if np.array_equal(to_array(named[name]), labels)
        ]
        if not suspects:
            return None
    return suspects[0] if suspects else None


def _take(whole: LabelledBatch, cut: cutting.Cut | None, keys: Keys) -> LabelledBatch:
    """Some rows, or all, with their x read in full."""
    parts = whole.x, whole.labels, whole.weight, whole.groups
    x, labels, weight, groups = parts if cut is None else (forms.take_rows(p, cut) for p in parts)
    rows = cut if isinstance(cut, np.ndarray) else None
    return LabelledBatch(
        forms.read_input(x, whole.form, keys), whole.form, labels, weight, groups, rows
    )
