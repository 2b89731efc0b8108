"""Which rows train each fold of the search, and which fold tests each row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

Split = tuple[Tensor, Tensor]
USUAL_SPLITS = 5  # so many given splits are always used as they are
KEPT_SHARE = 0.65  # joining splits may shrink their training rows to this share


@dataclass(frozen=True)
class Folds:
    train: Tensor  # (F, N) bool
    test: Tensor  # (F, N) bool, with each row in at most one fold

    @classmethod
    def of(cls, fold: Tensor, count: int) -> "Folds":
        test = fold == torch.arange(count, device=fold.device)[:, None]
        return cls(~test, test)

    @cached_property
    def tested_rows(self) -> list[Tensor]:
        return [test.nonzero()[:, 0] for test in self.test]

    def take(self, rows: Tensor) -> "Folds":
        return Folds(self.train[:, rows], self.test[:, rows])

    def completed(self) -> "Folds":
        """Without the folds that lack a side. If some rows then train none, as under a split by
        time, a last fold trains on all and tests nothing."""
        usable = self.train.any(1) & self.test.any(1)
        train, test = self.train[usable], self.test[usable]
        if train.any(0).all():
            return Folds(train, test)
        everything = train.new_ones(1, train.shape[1])
        return Folds(torch.cat([train, everything]), torch.cat([test, ~everything]))

    def final_shares(self) -> Tensor:
        """How much (F,) each fold's head counts in the final one."""
        untested = ~self.test.any(1)
        chosen = (untested | ~untested.any()).double()
        return chosen / chosen.sum()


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
    return Folds.of(order.argsort()[group] % count, count)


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
    return Folds(torch.stack(trains or [nothing]), torch.stack(tests or [nothing]))
