"""Online learners of what the fit leaves wrong. They keep discounted sums, and no rows.

At each of a few half-lives there are five, each a ridge regression on the loss's local quadratic.
Three serve all rows: the models' weights; those together with the level, a shift and how much of
the fit to keep; and the intercepts. Two serve each task: its weights, and its intercepts. One more
learner just takes the fit back to where it started.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linear.losses import Loss, NumberLoss
from ..statistics import sum_by
from ..tasks.terms import PriorSD, Terms

HALF_LIVES = (1 / 32, 1 / 8, 1 / 2, 4.0)  # in spans of the fit
COUNT = 5 * len(HALF_LIVES) + 1
NUMBERS_RIDGE, CLASSES_RIDGE = 3.0, 0.5  # of the effects for all rows
FIT_SHARE = 0.1  # how much a row of the fit counts in those


class Run(NamedTuple):
    """Rows that are predicted together, before any of them is learnt."""

    terms: Terms  # as `posed` gives them, with the values of the fit alone
    targets: Tensor  # (K, N)
    weight: Tensor  # (N,)
    task: Tensor  # (N,): the place in the table, whose last row is for rows of no task
    cluster: Tensor  # (N,): rows whose errors are related
    age: Tensor  # (N,): in spans, before the run's end
    after: float  # in spans, from the end of the run before to the end of this one

    def discounts(self, half_life: Tensor | float) -> tuple[Tensor, Tensor]:
        """What is kept of the earlier sums, and the weights (..., N) of these rows."""
        kept = 0.5 ** (self.age.new_tensor(self.after) / half_life)
        return kept, self.weight * 0.5 ** (self.age / half_life)


class WorkingRows(NamedTuple):
    """The loss's quadratic around the present prediction. All tensors are (K, N)."""

    loss: Loss
    slope: Tensor
    curvature: Tensor

    def bend(self, moves: Tensor) -> Tensor:
        return self.loss.hessian_times(self.curvature, moves)

    def response(self, present: Tensor) -> Tensor:
        """The move that should take the `present` one's place, times the curvature."""
        return self.bend(present) - self.slope


class Drift(NamedTuple):
    """What each of some learners, or their blend, adds to the fit."""

    shared: Tensor  # (..., D + 1): effects for all rows, and last the departure's coefficient
    of_tasks: Tensor  # (..., T + 1, D)

    def moves(self, terms: Terms, task: Tensor) -> tuple[Tensor, Tensor]:
        """Those (..., K, N) of the effects for all rows, and of the tasks'."""
        outputs, own = terms.outputs.permute(2, 1, 0), self.of_tasks[..., task, :].mT
        slopes, intercepts, departure = self.shared.tensor_split([len(outputs), -1], -1)
        for_all = torch.tensordot(slopes, outputs, 1) + intercepts[..., None]
        for_tasks = torch.einsum("...sn,skn->...kn", own[..., : len(outputs), :], outputs)
        for_all = for_all + departure[..., None] * terms.departure.mT
        return for_all, for_tasks + own[..., len(outputs) :, :]

    def blended(self, weights: Tensor) -> "Drift":
        for_all, for_tasks = weights.split([len(self.shared), len(self.of_tasks)])
        return Drift(for_all @ self.shared, torch.tensordot(for_tasks, self.of_tasks, 1))


@dataclass
class OnlineLearners:
    """For H half-lives, S slopes, D = S + K effects, and T tasks."""

    SAVED_AS = ("gram", "products", "sums", "masses", "task_sums", "task_masses")

    gram: Tensor  # (H, S + 2, S + 2): of the outputs, the departure and a constant
    products: Tensor  # (H, S + 2)
    sums: Tensor  # (H, K): for the intercepts
    masses: Tensor  # (H, K): their curvature
    task_sums: Tensor  # (H, T + 1, D)
    task_masses: Tensor  # (H, T + 1, D): the Hessian's diagonal

    @classmethod
    def start(cls, terms: Terms, in_all: Tensor, of_tasks: Tensor) -> "OnlineLearners":
        """The fit's rows count as having left no error, for as long as each half-life remembers
        them. Their curvature is `in_all` (1,), and `of_tasks` (T + 1,) in each task."""
        classes, count = terms.outputs.shape[-2:]
        lives = in_all.new_tensor(HALF_LIVES)[:, None]
        remembered = lives / math.log(2) * (1 - 0.5 ** (1 / lives))
        shared = (FIT_SHARE * remembered * in_all).expand(-1, count + 2)
        masses = shared[:, :1].expand(-1, classes)
        of_tasks = (remembered * of_tasks)[..., None].repeat(1, 1, count + classes)
        return cls(shared.diag_embed(), 0 * shared, 0 * masses, masses, 0 * of_tasks, of_tasks)

    def solve(self, loss: Loss, prior: PriorSD) -> Drift:
        """The 3 H + 1 learners for all rows, and the 2 H for the tasks."""
        count, classes = self.gram.shape[1] - 2, self.sums.shape[1]
        numbers = isinstance(loss, NumberLoss)  # whose last output is the level, and no model's
        models, ridge = count - numbers, NUMBERS_RIDGE if numbers else CLASSES_RIDGE
        ridged = self.gram + torch.full_like(self.gram[0, 0], ridge).diag()
        of_models = torch.linalg.solve(ridged[:, :models, :models], self.products[:, :models])
        slopes, departure, shift = torch.linalg.solve(ridged, self.products).split([count, 1, 1], 1)
        shared = [
            pad(of_models, (0, count - models + classes + 1)),
            torch.cat([slopes, shift.expand(-1, classes), departure], 1),
            pad(self.sums / (self.masses + ridge), (count, 1)),
            pad(-torch.ones_like(departure[:1]), (count + classes, 0)),
        ]
        sums, masses = (
            self.task_sums.tensor_split([count], 2),
            self.task_masses.tensor_split([count], 2),
        )
        of_tasks = [
            # A task's slopes are fitted one by one, and would together overshoot.
            pad(sums[0] / (masses[0] * count**0.5 + count / prior.weights**2), (0, classes)),
            pad(sums[1] / (masses[1] + 1 / prior.intercepts**2), (count, 0)),
        ]
        return Drift(torch.cat(shared), torch.cat(of_tasks))

    def learn(
        self, run: Run, rows: WorkingRows, for_all: Tensor, for_tasks: Tensor
    ) -> "OnlineLearners":
        """From rows whose prediction had these moves (K, N). The tasks learn what the effects for
        all rows leave."""
        kept, weight = run.discounts(self.sums.new_tensor(HALF_LIVES)[:, None])
        outputs, departure = run.terms.outputs.permute(2, 1, 0), run.terms.departure.mT[None]
        columns = torch.cat([outputs, departure, torch.ones_like(departure)])
        bent, response = rows.bend(columns), rows.response(for_all + for_tasks)
        grams = torch.stack([(bent * each).flatten(1) @ columns.flatten(1).mT for each in weight])
        diagonal, places = rows.loss.hessian_diagonal(rows.curvature), self.task_sums.shape[1]

        def by_task(values: Tensor, outputs: Tensor) -> Tensor:
            each = torch.cat([(outputs * values).sum(1), values]) * (run.task < places - 1)
            return sum_by(run.task, each * weight[:, None], places).mT

        return OnlineLearners(
            self.gram * kept[..., None] + grams,
            self.products * kept + weight @ (columns * response).sum(1).mT,
            self.sums * kept + weight @ response.mT,
            self.masses * kept + weight @ diagonal.mT,
            self.task_sums * kept[..., None] + by_task(rows.response(for_tasks), outputs),
            self.task_masses * kept[..., None] + by_task(diagonal, outputs.square()),
        )
