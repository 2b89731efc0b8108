"""Gather the rows that the "auto" head is fitted on: all, or a sample of the pixels or tokens."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .models.named_outputs import is_silent

Columns = dict[Any, Any]  # tensors and arrays of one length


class Sample:
    """A uniform sample of at most `cap` rows of a stream, in the stream's order.

    Each row draws a random ticket, and those with the lowest tickets stay. So the sample does not
    depend on how the stream is cut into batches.
    """

    def __init__(self, cap: int | None, seed: int) -> None:
        self._cap, self._random = cap, np.random.default_rng(seed)
        self._parts: list[Columns] = []
        self._tickets = np.empty(0)

    def draw(self, count: int) -> np.ndarray:
        """Which of the next `count` rows to `add`. Makes room for them."""
        if self._cap is None:
            return np.arange(count)
        held = len(self._tickets)
        tickets = np.concatenate([self._tickets, self._random.random(count)])
        kept = np.arange(len(tickets))
        if len(tickets) > self._cap:
            kept = np.sort(np.argpartition(tickets, self._cap)[: self._cap])
            if self._parts:
                staying = kept[kept < held]
                self._parts = [{key: take(column, staying) for key, column in self.join().items()}]
        self._tickets = tickets[kept]
        return kept[kept >= held] - held

    def add(self, columns: Columns) -> None:
        self._parts.append(columns)

    def join(self) -> Columns:
        """The columns that every batch had."""
        keys = [key for key in self._parts[0] if all(key in part for part in self._parts)]
        joined = {key: concatenate([part[key] for part in self._parts]) for key in keys}
        self._parts = [joined]
        return joined


def take(column: Any, index: Any) -> Any:
    """`column[index]`, for an array of indices or a tuple of them."""
    if isinstance(column, Tensor):
        arrays = index if isinstance(index, tuple) else (index,)
        index = tuple(torch.from_numpy(array.copy()).to(column.device) for array in arrays)
    return column[index]


def concatenate(parts: list[Any]) -> Any:
    """A batch for which a model gave only None gets NaN, in the shape of its other outputs."""
    if len(parts) == 1:
        return parts[0]
    like = next((part for part in parts if not is_silent(part)), parts[0])
    if isinstance(like, Tensor):
        gap = torch.full(like.shape[1:], torch.nan, device=like.device)
        return torch.cat([gap.expand(len(p), *gap.shape) if is_silent(p) else p for p in parts])
    if like.dtype.kind in "biuf":
        parts = [np.full((len(p), *like.shape[1:]), np.nan) if is_silent(p) else p for p in parts]
    return np.concatenate(parts)
