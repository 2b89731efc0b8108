"""Answer for a batch of x, or for each batch of a loader."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..explanation import Explanation
from .batches import query_batches
from .inputs import Form, read_input


def answer(function: Callable[[Any], Any], x: Any, form: Form, label_key: str) -> Any:
    """`function` takes a batch past `read_input`, and gives a tensor or an `Explanation`."""
    batches = query_batches(x, form)
    if batches is None:
        return function(read_input(x, form, label_key))
    answers = [function(read_input(batch, form, label_key)) for batch in batches]
    if not answers:
        raise ValueError("The loader gave no batches. A generator can be gone through only once.")
    if isinstance(answers[0], Tensor):
        return _join(answers)
    return Explanation(
        answers[0].names,
        _join([found.weights for found in answers]),
        _join([found.contributions for found in answers]),
        _join([found.offset for found in answers]),
    )


def _join(parts: list[Tensor]) -> Tensor:
    if any(part.shape[1:] != parts[0].shape[1:] for part in parts):
        raise ValueError(
            "The batches differ in length or size, so their results do not make one tensor. Go "
            "through the loader yourself: [ensemble(batch) for batch in loader]."
        )
    return torch.cat(parts)
