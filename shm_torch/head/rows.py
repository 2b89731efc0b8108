"""One task's rows as the search needs them: distinct, not too many, and with few classes each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from . import folds as folding
from . import scale
from .copies import find_copies
from .folds import Folds, Split
from .sampling import priority_sample, uniform

MAX_ROWS = 100_000  # more would add time and memory, but little to a head of this size
SHORTLIST = 30  # the most classes of a row that the search looks at
ENOUGH_ROWS = 30  # a class with fewer is rare,
RARE_SHARE = 0.25  # unless it has this share of the weight of an average class
BLOCK_ENTRIES = 2**19  # of the scores, so that the passes over a block find it in the cache
COMPARED_SCORES = 64  # columns that tell whether two rows' scores are the same


@dataclass(frozen=True)
class Task:
    """The caller's rows."""

    x: Tensor | None  # (N, m)
    scores: Tensor  # (N, Z, K)
    labels: Tensor  # (N,) class indices, or (N, K) bool
    weight: Tensor  # (N,) float64
    groups: Tensor | None  # (N,)

    @property
    def strata(self) -> Tensor:
        if self.labels.ndim == 1:
            return self.labels
        return (self.labels[:, 0] & (self.labels.shape[1] == 1)).long()

    def take(self, rows: Tensor) -> "Task":
        if len(rows) == len(self.weight):
            return self
        x, groups = (None if each is None else each[rows] for each in (self.x, self.groups))
        return Task(x, self.scores[rows], self.labels[rows], self.weight[rows], groups)


@dataclass(frozen=True)
class Rows:
    """What the base models say of each row's T shortlisted classes, in float64. With few classes
    the shortlist is all of them, in order."""

    logs: Tensor  # (N, T, Z), or (N, 1, Z) if every class sees the same columns
    confidence: Tensor  # (N, 2 Z)
    classes: Tensor  # (N, T)
    stands_for: Tensor  # (N, T): how many classes, itself included
    targets: Tensor  # (N, T) bool
    weight: Tensor  # (N,): in the candidates' losses
    worth: Tensor  # (N,): as evidence, in independent rows
    class_count: int
    exclusive: bool  # each row has exactly one of the classes

    @property
    def complete(self) -> bool:
        return self.classes.shape[1] == self.class_count

    @property
    def per_class(self) -> bool:
        """Whether each class has a column of its own from each model."""
        return self.logs.shape[1] == self.classes.shape[1]

    @property
    def exclusive_logs(self) -> bool:
        return self.exclusive and self.per_class

    def total(self, values: Tensor) -> Tensor:
        """Add up values (N, T) by class."""
        totals = values.new_zeros(self.class_count)
        return totals.index_add(0, self.classes.flatten(), values.flatten())


def arrange(
    task: Task, count: int, splits: Sequence[Split] | None, seed: int
) -> tuple[Task, Folds]:
    """The rows of positive weight with their copies merged, and their folds."""
    given = None if splits is None else folding.from_splits(splits, task.weight, count)
    present = task.weight.nonzero()[:, 0]
    task = task.take(present)
    compared = task.scores.flatten(1)
    compared = compared[:, :: max(1, compared.shape[1] // COMPARED_SCORES)]
    original = find_copies(compared if task.x is None else task.x, task.labels)
    rows = torch.arange(len(present), device=present.device)
    original = rows if original is None else original

    # A copy goes wherever its original does.
    if given is not None:
        folds = given.take(present[original])
    elif task.groups is not None:
        folds = folding.by_groups(task.groups, task.strata, count).take(original)
    else:
        originals, position = original.unique(return_inverse=True)
        folds = folding.blocks(task.strata[originals], count).take(position)

    same = torch.isclose(compared, compared[original], 1e-6, 1e-9).all(1)
    weight = torch.zeros_like(task.weight).index_add(0, original.where(same, rows), task.weight)
    weight = _thin(weight, task.strata, seed)
    kept = weight.nonzero()[:, 0]
    return replace(task, weight=weight).take(kept), folds.take(kept).completed()


def _thin(weight: Tensor, strata: Tensor, seed: int) -> Tensor:
    """Weights that leave at most `MAX_ROWS` rows in, and spare the rare classes."""
    if len(weight) <= MAX_ROWS:
        return weight
    class_weight = weight.new_zeros(int(strata.max()) + 1).index_add(0, strata, weight)
    importance = weight / class_weight[strata].sqrt()
    picked, stands_for = priority_sample(importance, MAX_ROWS, uniform(weight.shape, seed, weight))
    return torch.zeros_like(weight).scatter(0, picked, weight[picked] * stands_for)


def read(task: Task, reading: scale.Reading, class_count: int, seed: int) -> Rows:
    """One pass over the scores, after which the cost no longer grows with the classes."""
    exclusive = task.labels.ndim == 1
    size = max(1, BLOCK_ENTRIES // task.scores[0].numel())
    dtype = torch.promote_types(task.scores.dtype, torch.float32)
    every_class = torch.arange(class_count, device=task.labels.device)

    def block(start: int) -> tuple[Tensor, ...]:
        logs = reading.logs(task.scores[start : start + size].to(dtype))
        p = scale.probabilities(logs, exclusive and reading.softmax)
        confidence = scale.confidence(logs, p, exclusive and reading.softmax)
        labels = task.labels[start : start + size]
        targets = labels[:, None] == every_class if exclusive else labels
        if logs.shape[1] <= SHORTLIST:
            classes = every_class.expand_as(targets)
            return logs, confidence, classes, torch.ones_like(targets, dtype=dtype), targets
        # The root gives unlikely classes a fair chance: the head may well think more of them.
        importance = p.mean(2).sqrt().masked_fill(targets, torch.inf if exclusive else 1.0)
        classes, stands_for = priority_sample(
            importance, SHORTLIST, uniform(importance.shape, seed + start, importance)
        )
        logs = logs.take_along_dim(classes[..., None], 1)
        return logs, confidence, classes, stands_for, targets.gather(1, classes)

    blocks = zip(*map(block, range(0, len(task.weight), size)), strict=True)
    logs, confidence, classes, stands_for, targets = map(torch.cat, blocks)
    return Rows(
        logs.double(),
        confidence.double(),
        classes,
        stands_for.double(),
        targets,
        task.weight,
        task.weight / task.weight.mean(),
        class_count,
        exclusive,
    )


def rare_classes(rows: Rows, representative: bool) -> Tensor:
    """The classes (K,) of which the base models may know more than the rows tell. If the rows are
    `representative`, a class is as rare as it seems, and that is worth learning."""
    targets = rows.targets.double()
    count, weight = rows.total(targets), rows.total(targets * rows.weight[:, None])
    if rows.class_count == 1 or not rows.per_class:
        return torch.zeros_like(count, dtype=torch.bool)
    if representative:
        return count == 0
    average = weight.sum() / (count > 0).sum().clamp_min(1)
    return (count < ENOUGH_ROWS) & (weight <= RARE_SHARE * average)
