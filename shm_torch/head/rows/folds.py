"""Which rows train each fold of the search, and which fold tests each row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..statistics import sum_by

Split = tuple[Tensor, Tensor]
USUAL_SPLITS = 5  # so many given splits are always used as they are
KEPT_SHARE = 0.65  # joining splits may shrink their training rows to this share
HALF_LIVES = (1 / 4, 1 / 16)  # as shares of the time that the rows span
PERIODS_A_FOLD = 4  # rows of one period have related errors, so each is one piece of evidence


@dataclass(frozen=True)
class Folds:
    train: Tensor  # (F, N) float64: how much each row counts in each fold, from 0 to 1
    test: Tensor  # (F, N) bool, with each row in at most one fold
    cluster: Tensor | None = None  # (N,): rows that count as one piece of evidence
    time: Tensor | None = None  # (N,), if the folds go forwards in it
    half_life: float = math.inf

    @classmethod
    def of(cls, fold: Tensor, count: int, cluster: Tensor | None = None) -> "Folds":
        test = fold == torch.arange(count, device=fold.device)[:, None]
        return cls((~test).double(), test, cluster)

    @cached_property
    def tested(self) -> Tensor:
        return self.test.any(0)

    @cached_property
    def tested_rows(self) -> list[Tensor]:
        return [test.nonzero()[:, 0] for test in self.test]

    @cached_property
    def is_partition(self) -> bool:
        """Whether every row is tested, by a fit on all other folds."""
        return bool(self.tested.all() and (self.train == ~self.test).all())

    @cached_property
    def with_final(self) -> Tensor:
        """`train`, and below it the weights (N,) of the final fit."""
        final = self.train.new_ones(1, self.train.shape[1])
        if self.time is not None:
            final = final * 0.5 ** ((self.time.max() - self.time) / self.half_life)
        return torch.cat([self.train, final])

    def bagged(self) -> tuple[Tensor, Tensor]:
        """Training weights, and how much each of their fits counts in the final one. The mean of
        the folds' fits spares one more, unless some rows train none of them."""
        if self.time is None and (self.train > 0).any(0).all():
            return self.train, torch.full_like(self.train[:, 0], 1 / len(self.train))
        shares = torch.zeros_like(self.with_final[:, 0])
        shares[-1] = 1
        return self.with_final, shares

    def pick(self, values: Tensor) -> Tensor:
        """From the values (F + 1, ..., N) of all fits, those of the fold that tests each row. An
        untested row gets the last fit's."""
        picked = values[-1].clone()
        for fold, rows in enumerate(self.tested_rows):
            picked[..., rows] = values[fold][..., rows]
        return picked

    def take(self, rows: Tensor) -> "Folds":
        cluster, time = (None if each is None else each[rows] for each in (self.cluster, self.time))
        return Folds(self.train[:, rows], self.test[:, rows], cluster, time, self.half_life)

    def usable(self) -> "Folds":
        """Without the folds that lack a side."""
        usable = (self.train > 0).any(1) & self.test.any(1)
        return replace(self, train=self.train[usable], test=self.test[usable])

    def forgetting(self) -> list["Folds"]:
        """The same folds under each half-life that a fit may choose, beside never forgetting."""
        if self.time is None or not len(self.train):
            return []
        span = float(self.time.max() - self.time.min())
        ends = self.time.where(self.train > 0, -torch.inf).amax(1, keepdim=True)
        ages = (ends - self.time).where(self.train > 0, torch.inf)
        half_lives = [share * span for share in HALF_LIVES]
        return [replace(self, train=0.5 ** (ages / each), half_life=each) for each in half_lives]


def blocks(strata: Tensor, count: int) -> Folds:
    """Cut each class's rows into `count` runs. Neighbours often belong together, as a subject's
    rows or one day's do, so they are never shuffled apart."""
    order = strata.argsort(stable=True)
    _, stratum, sizes = strata[order].unique_consecutive(return_inverse=True, return_counts=True)
    rank = torch.arange(len(order), device=order.device) - (sizes.cumsum(0) - sizes)[stratum]
    fold = (2 * rank + 1) * count // (2 * sizes[stratum])
    return Folds.of(torch.empty_like(fold).scatter(0, order, fold), count)


def by_groups(groups: Tensor, strata: Tensor, count: int) -> Folds:
    """Deal whole groups out to the folds, class by class and the largest first."""
    _, group, sizes = groups.unique(return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        raise ValueError("Cross-validation by groups needs at least 2 distinct groups.")
    stratum = torch.zeros_like(sizes).scatter_reduce(0, group, strata, "amax")
    order = (stratum * (len(groups) + 1) - sizes).argsort(stable=True)
    return Folds.of(order.argsort()[group] % count, count, group)


def forwards(time: Tensor, groups: Tensor | None, count: int) -> Folds:
    """Cut the rows into `count` + 1 runs of time, and test each but the first on those before it.
    Rows of one time stay together. Of the groups on both sides of a fold, every other one is left
    out of its training, and the rest out of its test."""
    _, moment, sizes = time.unique(return_inverse=True, return_counts=True)
    earlier = (sizes.cumsum(0) - sizes)[moment]
    period = earlier * (PERIODS_A_FOLD * (count + 1)) // len(time)
    run, fold = period // PERIODS_A_FOLD, torch.arange(1, count + 1, device=time.device)[:, None]
    train, test = run < fold, run == fold
    if groups is not None:
        names, group = groups.unique(return_inverse=True)
        before, within = (sum_by(group, side.long(), len(names)) > 0 for side in (train, test))
        split = before & within
        tests = (split.cumsum(1) + fold) % 2 == 0
        train, test = train & ~(split & tests)[:, group], test & ~(split & ~tests)[:, group]
    return Folds(train.double(), test, period, time)


def from_splits(splits: Sequence[Split], like: Tensor, count: int) -> Folds:
    """The splits of the rows of `like`, or for a long list about `count` runs of them.

    A run tests what any of its splits tests, and trains only on what all of them train on. So it
    keeps apart whatever they do.
    """
    most = max(count, USUAL_SPLITS)
    run_length = 1 if len(splits) <= most else math.ceil(len(splits) / count)
    nothing = torch.zeros(len(like), dtype=torch.bool, device=like.device)
    trains: list[Tensor] = []
    tests: list[Tensor] = []
    tested, room, least = nothing, 0, 0.0
    for train_rows, test_rows in splits:
        train = nothing.index_fill(0, train_rows, True)
        test = nothing.index_fill(0, test_rows, True) & ~tested
        if not (len(train_rows) and test.any()):
            continue
        if room and (trains[-1] & train).sum() >= least:
            trains[-1], tests[-1], room = trains[-1] & train, tests[-1] | test, room - 1
        elif len(trains) < most:
            trains.append(train)
            tests.append(test)
            room, least = run_length - 1, KEPT_SHARE * len(train_rows)
        else:
            continue
        tested = tested | test
    return Folds(torch.stack(trains or [nothing]).double(), torch.stack(tests or [nothing]))
