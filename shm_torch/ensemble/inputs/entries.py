"""Find the texts, images or clips in x, for a model that takes a plain list of them."""

from typing import Any

import numpy as np
from torch import Tensor

from .forms import count_rows, depth_of, is_text
from .frames import NumericFrame

TEXT, SECOND_TEXT = "text", "text_pair"  # as tokenizers name their arguments


class WrongInputError(TypeError):
    """An adapter knows that its model cannot take this x."""


def text_keys(x: dict[str, Any]) -> list[str]:
    """The entries of a dict that make up each row's text."""
    if TEXT in x:
        return [TEXT, SECOND_TEXT] if SECOND_TEXT in x else [TEXT]
    return _only([key for key, value in x.items() if is_text(value)], x, TEXT)


def media_keys(x: dict[str, Any], usual: str) -> list[str]:
    """The entry that holds the images or the clips, as against their names and numbers."""
    if usual in x:
        return [usual]
    rich = [k for k, v in x.items() if not is_text(v) and (isinstance(v, list) or depth_of(v) > 1)]
    return _only(rich or list(x), x, usual)


def texts(x: Any) -> list[Any]:
    """For each row a string, or a tuple of the strings that go together."""
    x = x.others() if isinstance(x, NumericFrame) else x
    if isinstance(x, dict):
        x = tuple(x[key] for key in text_keys(x))
    if isinstance(x, tuple):
        return texts(x[0]) if len(x) == 1 else list(zip(*x, strict=True))
    rows = x.tolist() if isinstance(x, np.ndarray) else x
    if not is_text(rows):
        raise WrongInputError("it takes texts")
    return list(rows)


def media(x: Any, usual: str) -> list[Any]:
    """An image or a clip for each row. Numbers are given as arrays."""
    x = x.others() if isinstance(x, NumericFrame) else x
    if isinstance(x, dict):
        x = x[media_keys(x, usual)[0]]
    if isinstance(x, (dict, tuple)) or count_rows(x) is None:
        raise WrongInputError(f"it takes one {usual} for each row")
    return [row.detach().cpu().numpy() if isinstance(row, Tensor) else row for row in x]


def _only(keys: list[str], x: dict[str, Any], usual: str) -> list[str]:
    if len(keys) != 1:
        pair = f" (the second of a pair {SECOND_TEXT!r})" if usual == TEXT else ""
        raise ValueError(
            f"It is not clear which of the entries {list(x)} is the model's input. Name that one "
            f"{usual!r}{pair}, or pass it alone."
        )
    return keys
