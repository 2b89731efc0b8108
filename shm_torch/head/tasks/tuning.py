"""Find on held-out rows how far tasks may differ, down to not at all."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..rows.folds import Folds
from ..rows.sampling import uniform
from .batch import Chunks
from .losses import Loss
from .solver import minimise
from .terms import Spreads, Terms

NONE = Spreads(0.0, 0.0, 0.0)
LEAST, STEP, RUNGS = 0.15, 2.5, 6  # the spreads that are tried, for as long as they help
FINENESS = 4  # between two of them, a spread is chosen in so many steps
# In standard errors, the gain that a part needs, and that all need together. Luck seldom gives the
# second, so ids that mean nothing leave the shared head as it is.
LIKELY, CLEAR = 1.0, 2.5
ENTRIES, LEAST_ROWS = 2**17, 1000  # rows times classes that are enough to tune three numbers
WILDEST = 50.0  # a number further from the shared planes would drown the others' loss
TOLERANCE, MOST_STEPS = 0.2, 15  # a rough minimum ranks the spreads as well as an exact one


class Rows(NamedTuple):
    """Rows of positive weight, as `Terms.posed` gives them."""

    terms: Terms
    targets: Tensor  # (N, K)
    weight: Tensor  # (N,)
    task: Tensor  # (N,): from 0 up


class Trial(NamedTuple):
    spreads: Spreads
    losses: Tensor  # of each set of related rows, which are one piece of evidence
    total: float
    values: Tensor  # (rows, K)

    def beats(self, other: "Trial", errors: float) -> bool:
        gains = other.losses - self.losses
        return other.total - self.total > errors * float(gains.std()) * len(gains) ** 0.5


class Tuned(NamedTuple):
    spreads: Spreads
    rows: Tensor  # the numbers of the rows that were tested
    moves: Tensor  # (rows, K): their corrections, each from its task's other rows
    gain: float  # the share of their loss that these save


def tune(rows: Rows, folds: Folds, kin: Tensor, loss: Loss, seed: int) -> Tuned | None:
    """`kin` numbers the sets of related rows. None if fewer than two tasks have rows both to
    learn from and to test on."""
    chosen = _sample(rows, folds, seed)
    if chosen is None:
        return None
    judge = _Judge(rows, chosen, folds.take(chosen), kin, loss)
    best = shared = judge(NONE)
    for part in Spreads._fields:
        if part != "directions" or rows.terms.directions.shape[-1] > 1:
            widened = _widen(judge, best, part)
            best = widened if widened.beats(best, LIKELY) else best
    best = best if best.beats(shared, CLEAR) else shared
    gain = 1 - best.total / shared.total if best is not shared else 0.0
    return Tuned(best.spreads, chosen[judge.tested_rows], judge.moves(best), gain)


class _Judge:
    """Cross-validates spreads. All tasks' folds are one batch."""

    def __init__(self, rows: Rows, chosen: Tensor, folds: Folds, kin: Tensor, loss: Loss) -> None:
        self.loss = loss
        self.terms = Terms(*(part[chosen].float() for part in rows.terms[:3]))
        present, task = rows.task[chosen].unique(return_inverse=True)
        chunks, weight = Chunks.of(task, len(present)), rows.weight[chosen].float()
        trained = folds.train.mT * weight[:, None]
        targets = rows.targets[chosen].clamp(-WILDEST, WILDEST).float()
        self.batch = chunks.batch(self.terms, targets, trained)
        tested = folds.test.mT[chunks.rows] & chunks.real[..., None]
        self.chunk, self.place, self.fold = tested.nonzero().unbind(1)
        self.tested_rows = chunks.rows[self.chunk, self.place]
        self.weight = weight[self.tested_rows]
        self.sets, self.kin = kin[chosen[self.tested_rows]].unique(return_inverse=True)
        self.targets = self.batch.targets[self.chunk, 0, :, self.place].mT

    def __call__(self, spreads: Spreads) -> Trial:
        if spreads == NONE:
            values = self.batch.shared[self.chunk, 0, :, self.place]
        else:
            spread = spreads.of_coefficients(self.terms, spreads.directions > 0)
            _, found, _ = minimise(self.batch, self.loss, spread, TOLERANCE, MOST_STEPS)
            values = found[self.chunk, self.fold, :, self.place]
        losses = (self.loss.of(values.mT, self.targets)[0] * self.weight).double()
        losses = losses.new_zeros(len(self.sets)).index_add_(0, self.kin, losses)
        return Trial(spreads, losses, float(losses.sum()), values)

    def moves(self, trial: Trial) -> Tensor:
        return trial.values - self.terms.shared[self.tested_rows]


def _widen(judge: _Judge, start: Trial, part: str) -> Trial:
    """Raise one spread until the loss stops falling, then try the bottom of a parabola."""

    def at(rung: float) -> Trial:
        return judge(start.spreads._replace(**{part: LEAST * STEP**rung}))

    trials = [start]
    for rung in range(RUNGS):
        trials = [*trials[-2:], at(rung)]
        if trials[-1].total >= trials[-2].total:
            break
    else:
        return trials[-1]
    if len(trials) == 2:
        return start
    below, best, above = trials
    rises = below.total - best.total, above.total - best.total
    shift = round(FINENESS * (rises[0] - rises[1]) / (2 * sum(rises))) / FINENESS
    return min(best, at(rung - 1 + shift), key=lambda trial: trial.total) if shift else best


def _sample(rows: Rows, folds: Folds, seed: int) -> Tensor | None:
    """The rows of enough tasks that the folds divide, and not too many rows of any one."""

    def by_task(values: Tensor) -> Tensor:
        zeros = values.new_zeros(*values.shape[:-1], int(rows.task.max()) + 1, dtype=torch.float32)
        return zeros.index_add_(-1, rows.task, values.float())

    divided = ((by_task(folds.train) > 0) & (by_task(folds.test) > 0)).any(0)
    if divided.sum() < 2:
        return None
    budget = max(LEAST_ROWS, ENTRIES // rows.targets.shape[1])
    sizes = by_task(torch.ones_like(rows.task))
    taken = sizes.clamp_max(math.ceil(budget / 4)) * divided
    order = uniform(sizes.shape, seed, sizes).argsort()
    earlier = torch.empty_like(taken).scatter_(0, order, taken[order].cumsum(0) - taken[order])
    chance = taken / sizes.clamp_min(1) * (earlier < budget)
    return (uniform(rows.task.shape, seed + 1, sizes) <= chance[rows.task]).nonzero()[:, 0]
