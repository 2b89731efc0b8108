"""Online learners of what the fit leaves wrong, and their blend. They keep sums, and no rows.

At each of a few half-lives there are five learners. Three serve all rows: the models' weights; those
together with the level, a shift and how much of the fit to keep; and the intercepts. Two serve each
task: its weights, and its intercepts. Each is a ridge regression on the loss's local quadratic, from
discounted sums. One more learner just takes the fit back to where it started, the models' average.

What each predicted for a row before it saw the outcome is an honest held-out value. The blend weighs
them by those, with weights >= 0, and is itself judged in the same way.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linear.designs import bounded_step
from ..linear.losses import Loss, NumberLoss
from ..search.gain import history_factor, shrunk_step
from ..statistics import sum_by
from ..tasks.terms import PriorSD, Terms

HALF_LIVES = (1 / 32, 1 / 8, 1 / 2, 4.0)  # in spans of the fit
BLEND_HALF_LIFE = 2.0
NUMBERS_RIDGE, CLASSES_RIDGE = 3.0, 0.5  # of the effects for all rows
SIZE_ROWS = 5.0  # by which the size of recent errors is shrunk to that of the fit's
BLEND_PRECISION = 20.0
FIT_SHARE = 0.1  # how much a row of the fit counts in the effects for all rows
USUAL_STEP, LONGER = 0.8, 5.0  # towards the blend, once the history is so many times as long


class Run(NamedTuple):
    """Rows that are predicted together, before any of them is learnt."""

    terms: Terms  # as `posed` gives them, with the values of the fit alone
    targets: Tensor  # (N, K)
    weight: Tensor  # (N,)
    task: Tensor  # (N,): the place in the table, whose last row is for rows of no task
    age: Tensor  # (N,): in spans, before the latest time so far
    cluster: Tensor  # (N,): rows whose luck is shared
    moments: int  # how many distinct times they have


class Drifted(NamedTuple):
    """What is added to the fit."""

    shared: Tensor  # (..., D): effects for all rows
    departure: Tensor  # (...,): the coefficient of the fit's departure from where it started
    of_tasks: Tensor  # (..., T + 1, D)


@dataclass
class Drift:
    """H half-lives, S slopes, D = S + K effects, T tasks, and L = 5 H + 1 learners."""

    SAVED_AS = (
        "gram",
        "products",
        "sums",
        "masses",
        "task_sums",
        "task_masses",
        "blend_gram",
        "blend_products",
        "record",
        "recent_errors",
    )

    gram: Tensor  # (H, S + 2, S + 2): of the outputs, the departure and a constant
    products: Tensor  # (H, S + 2)
    sums: Tensor  # (H, K): for the intercepts
    masses: Tensor  # (H, K): their curvature
    task_sums: Tensor  # (H, T + 1, D)
    task_masses: Tensor  # (H, T + 1, D): the Hessian's diagonal
    blend_gram: Tensor  # (L, L)
    blend_products: Tensor  # (L,)
    record: Tensor  # of the blend's gain: its slope, curvature and variance, and the times seen
    recent_errors: Tensor  # the sum of their sizes, and of their weights

    @classmethod
    def start(cls, terms: Terms, information: Tensor, of_tasks: Tensor) -> "Drift":
        """The fit's rows count as having left no error, for as long as each half-life remembers
        them. `information` is their curvature in all, and `of_tasks` (T + 1,) that in each task."""
        (classes, count), zeros = terms.outputs.shape[-2:], information.new_zeros
        lives, learners = information.new_tensor(HALF_LIVES)[:, None], 5 * len(HALF_LIVES) + 1
        remembered = lives / math.log(2) * (1 - 0.5 ** (1 / lives))
        of_tasks = (remembered * of_tasks)[..., None].repeat(1, 1, count + classes)
        return cls(
            (FIT_SHARE * remembered * information).expand(-1, count + 2).diag_embed(),
            zeros(len(lives), count + 2),
            zeros(len(lives), classes),
            (FIT_SHARE * remembered * information).expand(-1, classes),
            torch.zeros_like(of_tasks),
            of_tasks,
            zeros(learners, learners),
            zeros(learners),
            zeros(4),
            zeros(2),
        )

    def effects(self, loss: Loss, prior: PriorSD) -> Drifted:
        start, fitted = self._weights()
        weights = start.lerp(fitted, self._step())
        shared, of_tasks = self._learners(loss, prior)
        for_all, for_tasks = weights.split([len(shared), len(of_tasks)])
        shared = for_all @ shared
        return Drifted(shared[:-1], shared[-1], torch.tensordot(for_tasks, of_tasks, 1))

    def learn(self, run: Run, loss: Loss, prior: PriorSD, spans: float) -> "Drift":
        """From rows that end so many spans after the earlier ones."""
        terms, targets = run.terms, run.targets.mT
        outputs, (shared, of_tasks) = terms.outputs.permute(2, 1, 0), self._learners(loss, prior)
        count, columns = len(outputs), torch.cat([outputs, terms.departure.mT[None]])
        slopes, own = torch.cat([shared[:, :count], shared[:, -1:]], 1), of_tasks[:, run.task].mT
        for_all = torch.tensordot(slopes, columns, 1) + shared[:, count:-1, None]
        for_tasks = torch.einsum("lsn,skn->lkn", own[:, :count], outputs) + own[:, count:]
        predicted, (start, fitted) = torch.cat([for_all, for_tasks]), self._weights()
        weights = start.lerp(fitted, self._step())
        move, by_tasks = (
            torch.tensordot(weights, predicted, 1),
            torch.tensordot(weights[len(shared) :], for_tasks, 1),
        )

        values, weight = terms.shared.mT + move, run.weight
        kept = 0.5 ** (spans / self.sums.new_tensor(HALF_LIVES))[:, None]
        recent, size = self.recent_errors, self.sums.new_ones(())
        if isinstance(loss, NumberLoss):  # errors may have grown or shrunk since the fit
            errors = (values - targets).abs().mean(0)
            recent = kept[1] * recent + torch.stack([errors @ weight, weight.sum()])
            size = ((recent[0] + SIZE_ROWS) / (recent[1] + SIZE_ROWS)).clamp_min(1e-6)
            weight = weight / size**loss.degree
        run = run._replace(weight=weight)
        slope, _ = loss.derivatives(values, targets)
        curvature = loss.working_curvature(values, targets, size)

        def bend(values: Tensor) -> Tensor:
            return loss.hessian_times(curvature, values)

        # The move at which each row's quadratic is least, times its curvature. The tasks get what
        # the effects for all rows leave.
        wanted, left = bend(move) - slope, bend(by_tasks) - slope
        diagonal = loss.hessian_diagonal(curvature)
        weight = run.weight * 0.5 ** (run.age / self.sums.new_tensor(HALF_LIVES)[:, None])
        columns = pad(columns, (0, 0, 0, 0, 0, 1), value=1)
        bent = bend(columns)
        grams = torch.stack([(bent * each).flatten(1) @ columns.flatten(1).mT for each in weight])

        def by_task(values: Tensor, outputs: Tensor) -> Tensor:
            each = torch.cat([(outputs * values).sum(1), values]) * weight[:, None]
            return sum_by(run.task, each * (run.task < of_tasks.shape[1] - 1), of_tasks.shape[1]).mT

        in_blend = run.weight * 0.5 ** (run.age / BLEND_HALF_LIFE)
        first, tried = (torch.tensordot(each, predicted, 1) for each in (start, fitted - start))
        at = [loss.value(terms.shared.mT + first + t * tried, targets).sum(0) for t in (0, 0.5, 1)]
        slopes, curvatures = 3 * at[0] - 4 * at[1] + at[2], 4 * (at[0] - 2 * at[1] + at[2])
        noise = (slopes - self._step() * curvatures) * in_blend
        noise = sum_by(run.cluster, noise, int(run.cluster.max()) + 1).square().sum()
        record = [slopes @ in_blend, curvatures @ in_blend, noise, noise.new_tensor(run.moments)]
        by_blend = 0.5 ** (spans / BLEND_HALF_LIFE)
        return Drift(
            self.gram * kept[..., None] + grams,
            self.products * kept + weight @ (columns * wanted).sum(1).mT,
            self.sums * kept + weight @ wanted.mT,
            self.masses * kept + weight @ diagonal.mT,
            self.task_sums * kept[..., None] + by_task(left, outputs),
            self.task_masses * kept[..., None] + by_task(diagonal, outputs.square()),
            self.blend_gram * by_blend
            + (bend(predicted) * in_blend).flatten(1) @ predicted.flatten(1).mT,
            self.blend_products * by_blend + (predicted * wanted).sum(1) @ in_blend,
            self.record * by_blend ** self.record.new_tensor([1, 1, 2, 0]) + torch.stack(record),
            recent,
        )

    def _learners(self, loss: Loss, prior: PriorSD) -> tuple[Tensor, Tensor]:
        """Those for all rows (3 H + 1, D + 1), with the departure last, and those for the tasks
        (2 H, T + 1, D)."""
        count, classes = self.gram.shape[1] - 2, self.sums.shape[1]
        models = count - isinstance(loss, NumberLoss)  # for numbers the last output is the level
        ridge = NUMBERS_RIDGE if isinstance(loss, NumberLoss) else CLASSES_RIDGE
        ridged = self.gram + torch.full_like(self.gram[0, 0], ridge).diag()
        of_models = torch.linalg.solve(ridged[:, :models, :models], self.products[:, :models])
        slopes, departure, shift = torch.linalg.solve(ridged, self.products).split([count, 1, 1], 1)
        shared = [
            pad(of_models, (0, count - models + classes + 1)),
            torch.cat([slopes, shift.expand(-1, classes), departure], 1),
            pad(self.sums / (self.masses + ridge), (count, 1)),
            pad(-torch.ones_like(departure[:1]), (count + classes, 0)),
        ]
        # A task's slopes are fitted one by one, and would together overshoot.
        sums, masses = (
            each.tensor_split([count], 2) for each in (self.task_sums, self.task_masses)
        )
        of_tasks = [
            pad(sums[0] / (masses[0] * count**0.5 + count / prior.weights**2), (0, classes)),
            pad(sums[1] / (masses[1] + 1 / prior.intercepts**2), (count, 0)),
        ]
        return torch.cat(shared), torch.cat(of_tasks)

    def _weights(self) -> tuple[Tensor, Tensor]:
        """Where the blend (L,) starts, and where its sums would take it. It starts with the tasks'
        intercepts at the longest half-life, as the fit itself would have them."""
        start = torch.zeros_like(self.blend_products)
        start[-1] = 1
        hessian = self.blend_gram + torch.full_like(start, BLEND_PRECISION).diag()
        gradient = self.blend_gram @ start - self.blend_products
        return start, start + bounded_step(hessian[None], gradient[None], start[None], start >= 0)[
            0
        ]

    def _step(self) -> Tensor:
        slope, curvature, variance, moments = self.record
        best = slope / curvature.clamp_min(1e-300)
        return shrunk_step(
            best, curvature, variance, USUAL_STEP * history_factor(moments / LONGER)
        ) * history_factor(moments)
