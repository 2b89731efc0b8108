"""One task's rows as a search needs them: distinct, not too many, and in folds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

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
    groups: Tensor | None  # (N,)

    @property
    def strata(self) -> Tensor:
        if self.labels.ndim == 1:
            return self.labels
        binary = self.labels.dtype == torch.bool and self.labels.shape[1] == 1
        return (self.labels[:, 0].bool() & binary).long()

    def at(self, index: Any) -> "Data":
        x, groups = (None if each is None else each[index] for each in (self.x, self.groups))
        return Data(x, self.scores[index], self.labels[index], self.weight[index], groups)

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


def arrange(data: Data, count: int, splits: Sequence[Split] | None, seed: int) -> Arranged:
    """The rows of positive weight with their copies merged, and their folds."""
    total = len(data.weight)
    given = None if splits is None else folding.from_splits(splits, data.weight, count)
    present = data.weight.nonzero()[:, 0]
    data = data.take(present)
    compared = data.scores.flatten(1)
    compared = compared[:, :: max(1, compared.shape[1] // COMPARED_SCORES)]
    original = find_copies(compared if data.x is None else data.x, data.labels)
    rows = torch.arange(len(present), device=present.device)
    original = rows if original is None else original

    # A copy goes wherever its original does.
    if given is not None:
        folds = given.take(present[original])
    elif data.groups is not None:
        folds = folding.by_groups(data.groups, data.strata, count).take(original)
    else:
        originals, position = original.unique(return_inverse=True)
        folds = folding.blocks(data.strata[originals], count).take(position)

    same = torch.isclose(compared, compared[original], 1e-6, 1e-9).all(1)
    merged_into = original.where(same, rows)
    weight = torch.zeros_like(data.weight).index_add(0, merged_into, data.weight)
    weight = _thin(weight, data.strata, seed)
    kept = weight.nonzero()[:, 0]
    place = torch.full_like(rows, -1).scatter(0, kept, rows[: len(kept)])
    stand_in = rows.new_full((total,), -1).scatter(0, present, place[merged_into])
    return Arranged(replace(data, weight=weight).take(kept), folds.take(kept).completed(), stand_in)


def _thin(weight: Tensor, strata: Tensor, seed: int) -> Tensor:
    """Weights that leave at most `MAX_ROWS` rows in, and spare the rare classes."""
    if len(weight) <= MAX_ROWS:
        return weight
    class_weight = weight.new_zeros(int(strata.max()) + 1).index_add(0, strata, weight)
    importance = weight / class_weight[strata].sqrt()
    picked, stands_for = priority_sample(importance, MAX_ROWS, uniform(weight.shape, seed, weight))
    return torch.zeros_like(weight).scatter(0, picked, weight[picked] * stands_for)
