"""The base models' outputs as the search reads them, with few classes for each row."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..linear.losses import Logistic, Loss, Softmax
from ..rows.arrangement import Data
from ..rows.sampling import priority_sample, uniform
from . import scale
from .logs import LogReader

SHORTLIST = 30  # the most classes of a row that the search looks at
ENOUGH_ROWS = 30  # a class with fewer is rare,
RARE_SHARE = 0.25  # unless it has this share of the weight of an average class
LEAST_PROBABILITY = 2.0**-52  # in a reported log loss, as in scikit-learn's
BLOCK_ENTRIES = 2**19  # of the scores, so that the passes over a block find it in the cache


@dataclass(frozen=True)
class Shortlist:
    """What the base models say of each row's T shortlisted classes, in float64. With few classes
    the shortlist is all of them, in order."""

    logs: Tensor  # (N, T, Z), or (N, 1, Z) if every class sees the same columns
    confidence: Tensor  # (N, 2 Z)
    classes: Tensor  # (N, T)
    expansion: Tensor  # (N, T): the inverse inclusion probability
    targets: Tensor  # (N, T) bool
    hits: Tensor  # (N, Z + 1): the share of a row's labels that each model, and their mean, gets
    losses: Tensor  # (N, Z + 1): likewise their log loss
    weight: Tensor  # (N,): in the learners' losses
    effective_weight: Tensor  # (N,): in independent rows
    class_count: int
    exclusive: bool  # each row has exactly one of the classes
    x: Tensor | None  # (N, *): what the gates read
    flags: Tensor | None  # (N, models with gaps)
    answered: Tensor  # (N, Z) bool

    @property
    def loss(self) -> Loss:
        return Softmax() if self.exclusive else Logistic()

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


def read(data: Data, reader: LogReader, class_count: int, seed: int) -> Shortlist:
    """One pass over the scores, after which the cost no longer grows with the classes."""
    exclusive, metadata = data.labels.ndim == 1, reader.metadata
    of_logs = metadata.problem.exclusive_logs
    size = max(1, BLOCK_ENTRIES // data.scores[0].numel())
    dtype = torch.promote_types(data.scores.dtype, torch.float32)
    every_class = torch.arange(class_count, device=data.labels.device)
    answered = torch.ones_like(data.scores[..., 0], dtype=torch.bool)
    if metadata.flagged:
        answered = ~metadata.problem.gaps(data.scores).all(1)

    def block(start: int) -> tuple[Tensor | None, ...]:
        rows = slice(start, start + size)
        logs, flags = reader(data.scores[rows].to(dtype))
        p = scale.probabilities(logs, of_logs)
        confidence = scale.confidence(logs, p, of_logs, metadata.conventions)
        targets = data.labels[rows, None] == every_class if exclusive else data.labels[rows]
        whole = flags, confidence, *_judge(logs, p, targets, answered[rows], of_logs)
        if logs.shape[1] <= SHORTLIST:
            classes = every_class.expand_as(targets)
            return logs, classes, torch.ones_like(targets, dtype=dtype), targets, *whole
        # The root gives unlikely classes a fair chance: the head may well think more of them.
        importance = p.mean(2).sqrt().masked_fill(targets, torch.inf if exclusive else 1.0)
        classes, expansion = priority_sample(
            importance, SHORTLIST, uniform(importance.shape, seed + start, importance)
        )
        logs = logs.take_along_dim(classes[..., None], 1)
        return logs, classes, expansion, targets.gather(1, classes), *whole

    blocks = zip(*map(block, range(0, len(data.weight), size)), strict=True)
    parts: list[Any] = [None if each[0] is None else torch.cat(each) for each in blocks]
    logs, classes, expansion, targets, flags, confidence, hits, losses = parts
    return Shortlist(
        logs.double(),
        confidence.double(),
        classes,
        expansion.double(),
        targets,
        hits.double(),
        losses.double(),
        data.weight,
        data.weight / data.weight.mean(),
        class_count,
        exclusive,
        reader.gate_columns(data.x, logs, flags),
        None if flags is None else flags.double(),
        answered,
    )


def with_mean(values: Tensor, answered: Tensor) -> Tensor:
    """Values (N, *, Z), and last their mean over the models that answered, or else over all."""
    counted = (answered | ~answered.any(1, keepdim=True))[:, None]
    mean = (values * counted).sum(2, keepdim=True) / counted.sum(2, keepdim=True)
    return torch.cat([values, mean], 2)


def _judge(
    logs: Tensor, p: Tensor, targets: Tensor, answered: Tensor, exclusive: bool
) -> tuple[Tensor, Tensor]:
    """`Shortlist.hits` and `Shortlist.losses`, over all classes."""
    p = with_mean(p, answered)
    if exclusive:
        truth = targets.byte().argmax(1, keepdim=True)
        right, hits = p.take_along_dim(truth[..., None], 1), (p.argmax(1) == truth)[:, None]
    else:
        right = with_mean(logs.where(targets[..., None], -logs).sigmoid(), answered)
        hits = (p > 0.5) == targets[..., None]
    return hits.to(p.dtype).mean(1), -right.clamp_min(LEAST_PROBABILITY).log().mean(1)


def rare_classes(rows: Shortlist, representative: bool) -> Tensor:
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
