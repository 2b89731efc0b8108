"""How many held-out labels a plan may change: in all, and for each class."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

RISK = 0.02  # the chance, at most, that new rows change over twice as often as promised


def allowed_share(promise: float, rows: int) -> float:
    """The share of so many held-out labels that may change. Negative if they are too few to tell.

    New rows then change at most as often as promised on average (conformal risk control), and
    seldom twice as often.
    """
    on_average = math.floor(promise * (rows + 1)) - 1
    seldom_twice = count_quantile(RISK, rows, 2 * promise) - 1
    return float(min(on_average, seldom_twice)) / max(rows, 1)


def count_quantile(level: float, rows: int, chance: float) -> int:
    """Of the number of so many rows that change, each with that chance."""
    counts = torch.arange(rows + 1, dtype=torch.float64, device="cpu")
    law = torch.distributions.Binomial(rows, counts.new_tensor(min(chance, 1)))
    return int((law.log_prob(counts).exp().cumsum(0) < level).sum())


def share_for_a_class(promise: float) -> float:
    """The share of a class's rows that it may lose, or gain: 5% at 0.005."""
    return min(10 * promise, 0.1 + promise)


@dataclass(frozen=True)
class ClassLimits:
    """A bound on all changes does not protect a rare class, so each class has its own, also by
    conformal risk control. The classes with too few rows for that share one."""

    group: Tensor  # (K,): the class itself, or K for one of too few rows
    allowed: Tensor  # (K + 1,): the rows that each group may lose, and may gain

    @classmethod
    def of(cls, promise: float, logits: Tensor) -> "ClassLimits":
        """From the full ensemble's held-out logits (N, K)."""
        share, classes = share_for_a_class(promise), logits.shape[1]
        own, labels = torch.arange(classes, device=logits.device), logits.argmax(1)
        group = own.where(share * (_count(labels, classes) + 1) >= 2, classes)
        allowed = (share * (_count(group[labels], classes + 1) + 1)).floor() - 1
        return cls(group, allowed.clamp_min(0))

    def unbounded(self) -> list[int]:
        return (self.group == len(self.group)).nonzero()[:, 0].tolist()

    def changes(self, before: Tensor, after: Tensor) -> Tensor:
        """(2, K + 1): the rows that each group loses and gains, between two sets of labels."""
        moved = before != after
        return torch.stack(
            [_count(self.group[e[moved]], len(self.allowed)) for e in (before, after)]
        )

    def hold(self, changes: Tensor) -> bool:
        return bool((changes <= self.allowed).all())


def _count(values: Tensor, size: int) -> Tensor:
    return values.new_zeros(size).index_add(0, values, torch.ones_like(values))
