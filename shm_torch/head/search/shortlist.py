"""The base models' outputs as the search reads them, with few classes for each row."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..formula import scale
from ..rows.arrangement import Data
from ..rows.sampling import priority_sample, uniform

SHORTLIST = 30  # the most classes of a row that the search looks at
ENOUGH_ROWS = 30  # a class with fewer is rare,
RARE_SHARE = 0.25  # unless it has this share of the weight of an average class
LEAST_PROBABILITY = 2.0**-52  # in a reported log loss, as in scikit-learn's
BLOCK_ENTRIES = 2**19  # of the scores, so that the passes over a block find it in the cache


@dataclass(frozen=True)
class Rows:
    """What the base models say of each row's T shortlisted classes, in float64. With few classes
    the shortlist is all of them, in order."""

    logs: Tensor  # (N, T, Z), or (N, 1, Z) if every class sees the same columns
    confidence: Tensor  # (N, 2 Z)
    classes: Tensor  # (N, T)
    stands_for: Tensor  # (N, T): how many classes, itself included
    targets: Tensor  # (N, T) bool
    hits: Tensor  # (N, Z + 1): the share of a row's labels that each model, and their mean, gets
    losses: Tensor  # (N, Z + 1): likewise their log loss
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


def read(data: Data, reading: scale.Reading, class_count: int, seed: int) -> Rows:
    """One pass over the scores, after which the cost no longer grows with the classes."""
    exclusive = data.labels.ndim == 1
    size = max(1, BLOCK_ENTRIES // data.scores[0].numel())
    dtype = torch.promote_types(data.scores.dtype, torch.float32)
    every_class = torch.arange(class_count, device=data.labels.device)

    def block(start: int) -> tuple[Tensor, ...]:
        logs = reading.logs(data.scores[start : start + size].to(dtype))
        p = scale.probabilities(logs, exclusive and reading.softmax)
        confidence = scale.confidence(logs, p, exclusive and reading.softmax)
        labels = data.labels[start : start + size]
        targets = labels[:, None] == every_class if exclusive else labels
        whole = confidence, *_judge(logs, p, targets, exclusive and reading.softmax)
        if logs.shape[1] <= SHORTLIST:
            classes = every_class.expand_as(targets)
            return logs, classes, torch.ones_like(targets, dtype=dtype), targets, *whole
        # The root gives unlikely classes a fair chance: the head may well think more of them.
        importance = p.mean(2).sqrt().masked_fill(targets, torch.inf if exclusive else 1.0)
        classes, stands_for = priority_sample(
            importance, SHORTLIST, uniform(importance.shape, seed + start, importance)
        )
        logs = logs.take_along_dim(classes[..., None], 1)
        return logs, classes, stands_for, targets.gather(1, classes), *whole

    blocks = zip(*map(block, range(0, len(data.weight), size)), strict=True)
    logs, classes, stands_for, targets, confidence, hits, losses = map(torch.cat, blocks)
    return Rows(
        logs.double(),
        confidence.double(),
        classes,
        stands_for.double(),
        targets,
        hits.double(),
        losses.double(),
        data.weight,
        data.weight / data.weight.mean(),
        class_count,
        exclusive,
    )


def _judge(logs: Tensor, p: Tensor, targets: Tensor, exclusive: bool) -> tuple[Tensor, Tensor]:
    """`Rows.hits` and `Rows.losses`, over all classes."""
    if exclusive:
        truth = targets.byte().argmax(1, keepdim=True)
        right = p.take_along_dim(truth[..., None], 1)
        chosen = torch.cat([p.argmax(1), p.mean(2).argmax(1, keepdim=True)], 1)
        hits = (chosen == truth)[:, None]
    else:
        right = logs.where(targets[..., None], -logs).sigmoid()
        hits = (torch.cat([p, p.mean(2, keepdim=True)], 2) > 0.5) == targets[..., None]
    right = torch.cat([right, right.mean(2, keepdim=True)], 2)
    return hits.to(p.dtype).mean(1), -right.clamp_min(LEAST_PROBABILITY).log().mean(1)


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
