"""Cut whole data into batches."""

import math
from typing import Any

import numpy as np

from .entries import TEXT
from .forms import count_rows, is_text, leaves
from .frames import NumericFrame, is_frame

MOST_ROWS = 1024
MOST_OBJECTS = 128  # texts, images and the like, which a function may hand to a large model
MOST_NUMBERS = 2**22  # in a batch: 27 colour images of 224 x 224

Cut = slice | np.ndarray


def check_size(batch_size: int | None) -> None:
    if batch_size is not None and (not isinstance(batch_size, int | np.integer) or batch_size < 1):
        raise ValueError(f"batch_size must be a whole number of at least 1, not {batch_size!r}.")


def usual_size(x: Any, most_rows: int) -> int:
    """Rows for a batch of this x, for models that take at most so many."""
    found = leaves(x).values()
    numbers = sum(math.prod(leaf.shape[1:]) for leaf in found if hasattr(leaf, "shape"))
    if any(isinstance(leaf, list) or _has_text(leaf) for leaf in found):
        most_rows = min(most_rows, MOST_OBJECTS)
    return max(1, min(most_rows, MOST_NUMBERS // max(1, numbers)))


def rows_to_cut(x: Any) -> int | None:
    """None if x is of a kind that only the models understand, or has no common number of rows."""
    sized = [leaf for leaf in leaves(x).values() if count_rows(leaf) is not None]
    counts = set(map(count_rows, sized))
    can_be_cut = all(isinstance(p, list | NumericFrame) or hasattr(p, "shape") for p in sized)
    return counts.pop() if len(counts) == 1 and can_be_cut else None


def cuts(x: Any, rows: int, size: int) -> list[Cut]:
    """The rows of each batch. Texts go by length, so that little of a batch is padding, and the
    longest first, so that a lack of memory shows at once."""
    parts: list[Cut] = [slice(start, start + size) for start in range(0, rows, size)]
    texts = [leaf for leaf in leaves(x).values() if _has_text(leaf)]
    if len(parts) < 2 or not texts:
        return parts
    texts = [each[TEXT] if is_frame(each) else each for each in texts]
    lengths = sum(np.fromiter(map(_length, each), int, rows) for each in texts)
    order = np.argsort(-lengths, kind="stable")
    return [order[part] for part in parts]


def _has_text(leaf: Any) -> bool:
    return TEXT in leaf.columns if is_frame(leaf) else is_text(leaf)


def _length(row: Any) -> int:
    if isinstance(row, (tuple, list, np.ndarray)):
        return sum(map(_length, row))
    return len(row) if isinstance(row, str) else 0
