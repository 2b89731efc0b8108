"""Find the tensor in what a model or a layer returns."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

# The names that transformers and torchvision use, in the order of our preference.
SCORE_NAMES = ("logits", "out")
FEATURE_NAMES = ("pooler_output", "last_hidden_state", *SCORE_NAMES)


def find_tensor(output: Any, names: tuple[str, ...]) -> Tensor | None:
    """The output itself, its entry under one of `names`, its only tensor if it is a dict, or
    its first if it is a tuple. A single number, such as a loss, does not count."""
    if isinstance(output, Tensor):
        return output
    for name in names:
        entry = output.get(name) if isinstance(output, Mapping) else getattr(output, name, None)
        if entry is not None:
            return find_tensor(entry, names)
    if isinstance(output, Mapping):
        found = [value for value in output.values() if _has_rows(value)]
        return find_tensor(found[0], names) if len(found) == 1 else None
    if isinstance(output, (tuple, list)):
        for entry in output:
            if _has_rows(entry):
                return find_tensor(entry, names)
    if isinstance(output, list) or hasattr(output, "__array__"):
        try:
            array = np.array(output)
            if array.dtype.kind == "O" and _has_numbers(array):  # None is a gap
                array = array.astype(float)
            return torch.from_numpy(array)
        except (TypeError, ValueError):
            return None
    return (
        torch.tensor(output, dtype=torch.float64, device="cpu")
        if isinstance(output, float)
        else None
    )


def find_features(output: Any) -> Tensor | None:
    """As `find_tensor`. A recurrent layer's packed sequences give their means."""
    first = output[0] if isinstance(output, tuple) and output else output
    packed = output if isinstance(output, PackedSequence) else first
    if not isinstance(packed, PackedSequence):
        return find_tensor(output, FEATURE_NAMES)
    padded, lengths = pad_packed_sequence(packed, batch_first=True)
    return padded.sum(1) / lengths.to(padded.device)[:, None]


def _has_numbers(array: np.ndarray) -> bool:
    present = [each for each in array.flat if each is not None]
    return (bool(present) or array.ndim > 1) and all(isinstance(each, Real) for each in present)


def _has_rows(value: Any) -> bool:
    return isinstance(value, (Tensor, np.ndarray)) and value.ndim > 0
