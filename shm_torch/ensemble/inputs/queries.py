"""Answer for a batch of x, or for each batch of a loader."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from ...explanation import Explanation
from .batches import is_stream
from .forms import Form, count_rows, kind_of, read_input


def answer(function: Callable[[Any], Any], x: Any, form: Form, label_key: str) -> Any:
    """`function` takes a batch past `read_input`, and gives a tensor or an `Explanation`."""
    if isinstance(x, Dataset) and not is_stream(x):
        raise ValueError("x is a Dataset, which gives single rows. Wrap it in a DataLoader.")
    if not (is_stream(x) or (isinstance(x, list) and x and _is_batch(x[0], form))):
        return function(read_input(x, form, label_key))
    batches = (batch[0] if _wraps_input(batch, form) else batch for batch in x)
    answers = [function(read_input(batch, form, label_key)) for batch in batches]
    if not answers:
        raise ValueError("The loader gave no batches. A generator can be gone through only once.")
    if isinstance(answers[0], Tensor):
        return _join(answers)
    parts = zip(*((each.weights, each.contributions, each.offset) for each in answers), strict=True)
    return Explanation(answers[0].names, *map(_join, parts))


def _wraps_input(batch: Any, form: Form) -> bool:
    """Whether a batch is (x, labels, ...), as against x alone."""
    if not isinstance(batch, (tuple, list)) or not batch:
        return False
    if form.kind != "tuple":
        return form.kind == "object" or count_rows(batch[0]) is not None
    return isinstance(batch[0], (tuple, list)) and count_rows(batch[0][0]) is not None


def _is_batch(item: Any, form: Form) -> bool:
    """Whether an item of a list is a batch, as against a row or one of several inputs."""
    if kind_of(item) in ("dict", "frame"):
        return kind_of(item) == form.kind
    if not _wraps_input(item, form):
        return False
    parts = [*item, *item[0]] if form.kind == "tuple" else item
    return any(hasattr(part, "shape") or isinstance(part, Mapping) for part in parts)


def _join(parts: Sequence[Tensor]) -> Tensor:
    if any(part.shape[1:] != parts[0].shape[1:] for part in parts):
        raise ValueError(
            "The batches differ in length or size, so their results do not make one tensor. Go "
            "through the loader yourself: [ensemble(batch) for batch in loader]."
        )
    return torch.cat(list(parts))
