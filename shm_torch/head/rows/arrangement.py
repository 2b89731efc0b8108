"""One task's rows as a search needs them: distinct, not too many, and in folds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..statistics import sum_by
from . import folds as folding
from .copies import find_copies
from .folds import Folds, Split
from .sampling import priority_sample, uniform

MAX_ROWS = 100_000  # more would add time and memory, but little to a head of this size
COMPARED_SCORES = 64  # columns that tell whether two rows' scores are the same


@dataclass(frozen=True)
class Data:
    """One task's rows."""

    x: Tensor | None  # (N, m)
    scores: Tensor  # (N, Z, K)
    labels: Tensor  # (N,) class indices, (N, K) bool, or (N, K) numbers
    weight: Tensor  # (N,) float64
    groups: Tensor | None = None  # (N,)
    time: Tensor | None = None  # (N,) float64
    task: Tensor | None = None  # (N,): each row's place among the known ids

    @property
    def strata(self) -> Tensor:
        if self.labels.ndim == 1:
            return self.labels
        binary = self.labels.dtype == torch.bool and self.labels.shape[1] == 1
        return (self.labels[:, 0].bool() & binary).long()

    def at(self, index: Any) -> "Data":
        parts = {name: part[index] for name, part in vars(self).items() if part is not None}
        return replace(self, **parts)

    def take(self, rows: Tensor) -> "Data":
        return self if len(rows) == len(self.weight) else self.at(rows)

    def take_present(self) -> "Data":
        """Rows of weight 0 may hold anything."""
        present = self.weight > 0
        return self if present.all() else self.at(present)


class Arranged(NamedTuple):
    data: Data
    folds: Folds
    stand_in: Tensor  # for each of the caller's rows, the one here that holds it, or -1
    origin: Tensor  # for each row here, the caller's row that it comes from


def arrange(data: Data, count: int, splits: Sequence[Split] | None, seed: int) -> Arranged:
    """The rows of positive weight with their copies merged, and their folds."""
    total = len(data.weight)
    present = data.weight.nonzero()[:, 0]
    folds = (
        None if splits is None else folding.from_splits(splits, data.weight, count).take(present)
    )
    data = data.take(present)
    compared = data.scores.flatten(1)
    compared = compared[:, :: max(1, compared.shape[1] // COMPARED_SCORES)]
    original = find_copies(compared if data.x is None else data.x, data.labels)
    rows = torch.arange(len(present), device=present.device)
    original = rows if original is None else original

    if data.time is not None:
        folds = folding.forwards(data.time, data.groups, count)
    elif data.groups is not None:
        folds = folding.by_groups(data.groups, data.strata, count)
    elif folds is None:  # the folds are ours to choose, so a copy goes wherever its original does
        originals, position = original.unique(return_inverse=True)
        folds = folding.blocks(data.strata[originals], count).take(position)

    same = torch.isclose(compared, compared[original], 1e-6, 1e-9, equal_nan=True).all(1)
    for side in (folds.train, folds.test, *([] if data.time is None else [data.time[None]])):
        same &= (side == side[:, original]).all(0)
    merged_into = original.where(same, rows)
    weight = _thin(sum_by(merged_into, data.weight, len(rows)), data.strata, seed)
    kept = weight.nonzero()[:, 0]
    place = torch.full_like(rows, -1).scatter(0, kept, rows[: len(kept)])
    stand_in = rows.new_full((total,), -1).scatter(0, present, place[merged_into])
    arranged = replace(data, weight=weight).take(kept)
    return Arranged(arranged, folds.take(kept).usable(), stand_in, present[kept])


def _thin(weight: Tensor, strata: Tensor, seed: int) -> Tensor:
    """Weights that leave at most `MAX_ROWS` rows in, and spare the rare classes."""
    if len(weight) <= MAX_ROWS:
        return weight
    class_weight = sum_by(strata, weight, int(strata.max()) + 1)
    importance = weight / class_weight[strata].sqrt()
    picked, expansion = priority_sample(importance, MAX_ROWS, uniform(weight.shape, seed, weight))
    return torch.zeros_like(weight).scatter(0, picked, weight[picked] * expansion)
