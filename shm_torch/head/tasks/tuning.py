"""Find on held-out rows how far tasks may differ, down to not at all, and fit their effects."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..linear.losses import Loss, NumberLoss
from ..linear.solver import minimise
from ..rows.folds import Folds
from ..rows.sampling import uniform
from ..search.gain import CLEAR, GainTest
from ..statistics import sum_by
from .batch import Chunks
from .solver import solve
from .terms import PriorSD, Terms

NONE = PriorSD(0.0, 0.0, 0.0)
LEAST, STEP = 0.15, 2.5  # the deviations that are tried, for as long as they help
RUNGS, RUNGS_FOR_NUMBERS = 6, 16  # only the levels of numbers can lie any distance apart
FINENESS = 4  # between two of them, one is chosen in so many steps
ENTRIES, LEAST_ROWS = 2**17, 1000  # rows times classes that are enough to tune three numbers
TOLERANCE, MOST_STEPS = 0.2, 15  # a rough minimum ranks the priors as well as an exact one


class TaskRows(NamedTuple):
    """Rows of positive weight, as `Terms.posed` gives them."""

    terms: Terms
    targets: Tensor  # (N, K)
    weight: Tensor  # (N,)
    task: Tensor  # (N,): from 0 up

    def total(self, loss: Loss) -> float:
        return float(loss.value(self.terms.shared.mT, self.targets.mT).sum(0) @ self.weight)

    def effects(self, count: int, loss: Loss, prior: PriorSD) -> Tensor:
        """Those (count, D) of all tasks."""
        batch = Chunks.of(self.task, count).batch(self.terms, self.targets, self.weight[:, None])
        return solve(batch, loss, prior.of_coefficients(self.terms, prior.directions > 0))[:, 0]


class Tuned(NamedTuple):
    prior: PriorSD
    folds: Folds  # with the half-life that it chose
    moves: Tensor  # (N, K): each row's effects from its task's other rows; 0 if no fold tests it


class _Trial(NamedTuple):
    prior: PriorSD
    losses: Tensor  # of each tested row
    total: float
    moves: Tensor  # (tested rows, K)


def tune(rows: TaskRows, folds: Folds, loss: Loss, seed: int) -> Tuned | None:
    """None if the folds divide too few tasks. Together, the parts must gain more than chance ever
    does, so that ids that mean nothing leave the shared head as it is."""
    chosen = _sample(rows, folds, seed)
    if chosen is None:
        return None
    judge = _Judge(rows, chosen, folds, loss)
    best = shared = judge(NONE)
    for part in PriorSD._fields:
        if part != "directions" or rows.terms.directions.shape[-1] > 1:
            tries = [best, _widen(judge, best, part)]
            best = tries[judge.test.best([each.losses for each in tries])]
    if best is not shared and (forgetting := folds.forgetting()):
        tries = [best, *(_Judge(rows, chosen, each, loss)(best.prior) for each in forgetting)]
        index = judge.test.best([each.losses for each in tries])
        best, folds = tries[index], [folds, *forgetting][index]
    moves = torch.zeros_like(rows.terms.shared)
    if not judge.test.best([shared.losses, best.losses], CLEAR):
        return Tuned(NONE, folds, moves)
    if len(chosen) < len(rows.task):
        judge = _Judge(rows, torch.arange(len(rows.task), device=chosen.device), folds, loss)
        best = judge(best.prior)
    moves[judge.tested_rows] = best.moves.to(moves.dtype)
    return Tuned(best.prior, folds, moves)


class _Judge:
    """Cross-validates priors on the chosen rows. All tasks' folds are one batch."""

    def __init__(self, rows: TaskRows, chosen: Tensor, folds: Folds, loss: Loss) -> None:
        self.loss, folds = loss, folds.take(chosen)
        self.terms = rows.terms.map(lambda part: part[chosen].float())
        present, task = rows.task[chosen].unique(return_inverse=True)
        chunks, weight = Chunks.of(task, len(present)), rows.weight[chosen]
        trained = (folds.train * weight).mT.float()
        self.batch = chunks.batch(self.terms, rows.targets[chosen].float(), trained)
        tested = folds.test.mT[chunks.rows] & chunks.real[..., None]
        self.chunk, self.place, self.fold = tested.nonzero().unbind(1)
        own = chunks.rows[self.chunk, self.place]
        self.tested_rows, self.shared = chosen[own], self.terms.shared[own]
        self.test = GainTest(
            weight[own].double(), None if folds.cluster is None else folds.cluster[own]
        )
        self.targets = self.batch.targets[self.chunk, 0, :, self.place].mT

    def __call__(self, prior: PriorSD) -> _Trial:
        values = self.shared
        if prior != NONE:
            model = self.batch.model(
                self.loss, prior.of_coefficients(self.terms, prior.directions > 0)
            )
            found = minimise(model, None, TOLERANCE, MOST_STEPS).values
            values = found.expand(-1, model.weight.shape[1], -1, -1)[
                self.chunk, self.fold, :, self.place
            ]
        losses = self.loss.value(values.mT, self.targets).sum(0).double()
        return _Trial(prior, losses, float(losses @ self.test.weight), values - self.shared)


def _widen(judge: _Judge, start: _Trial, part: str) -> _Trial:
    """Raise one deviation until the loss stops falling, then try the bottom of a parabola."""

    def at(rung: float) -> _Trial:
        return judge(start.prior._replace(**{part: LEAST * STEP**rung}))

    trials = [start]
    for rung in range(RUNGS_FOR_NUMBERS if isinstance(judge.loss, NumberLoss) else RUNGS):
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


def _sample(rows: TaskRows, folds: Folds, seed: int) -> Tensor | None:
    """The rows of enough tasks that the folds divide, and not too many rows of any one. None if
    there are not two such tasks."""

    def by_task(values: Tensor) -> Tensor:
        return sum_by(rows.task, values.float(), int(rows.task.max()) + 1)

    divided = ((by_task(folds.train) > 0) & (by_task(folds.test) > 0)).any(0)
    if divided.sum() < 2:
        return None
    budget = max(LEAST_ROWS, ENTRIES // rows.targets.shape[1])
    if len(rows.task) <= budget:
        return torch.arange(len(rows.task), device=rows.task.device)
    sizes = by_task(torch.ones_like(rows.task))
    taken = sizes.clamp_max(math.ceil(budget / 4)) * divided
    order = uniform(sizes.shape, seed, sizes).argsort()
    earlier = torch.empty_like(taken).scatter_(0, order, taken[order].cumsum(0) - taken[order])
    chance = taken / sizes.clamp_min(1) * (earlier < budget)
    return (uniform(rows.task.shape, seed + 1, sizes) <= chance[rows.task]).nonzero()[:, 0]
