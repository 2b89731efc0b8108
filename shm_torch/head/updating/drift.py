"""Online learners of what the fit leaves wrong, and their blend. They keep sums, and no rows.

At each of a few half-lives there are four learners: the models' weights and the intercepts, for all
rows and for each task. Each is a ridge regression on the loss's local quadratic, from discounted
sums. What each predicted for a row before it saw the outcome is an honest held-out value, and the
blend weighs them by those, with weights >= 0.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..linear.designs import bounded_step
from ..linear.losses import Loss
from ..search.gain import sure_step
from ..statistics import sum_by
from ..tasks.terms import PriorSD, Terms

HALF_LIVES = (1 / 64, 1 / 12, 1 / 2, 4.0)  # in spans of the fit
BLEND_HALF_LIFE = 2.0
RIDGE = 20.0  # of the effects for all rows
BLEND_PRECISION = 2.0


class Run(NamedTuple):
    """Rows that are predicted together, before any of them is learnt."""

    terms: Terms  # as `posed` gives them, with the values of the fit alone
    targets: Tensor  # (N, K)
    weight: Tensor  # (N,)
    task: Tensor  # (N,): the place in the table, whose last row is for rows of no task
    age: Tensor  # (N,): in spans, before the latest time so far
    cluster: Tensor  # (N,): rows whose luck is shared


@dataclass
class Drift:
    """H half-lives, S slopes, D = S + K effects, T tasks, and L = 4 H learners."""

    SAVED_AS = (
        "gram",
        "sums",
        "masses",
        "task_sums",
        "task_masses",
        "blend_gram",
        "blend_sums",
        "blend_variance",
    )

    gram: Tensor  # (H, S, S)
    sums: Tensor  # (H, D)
    masses: Tensor  # (H, K): the intercepts' curvature
    task_sums: Tensor  # (H, T + 1, D)
    task_masses: Tensor  # (H, T + 1, D): the Hessian's diagonal
    blend_gram: Tensor  # (L, L)
    blend_sums: Tensor  # (L,)
    blend_variance: Tensor  # (L, L): of those sums

    @classmethod
    def start(cls, terms: Terms, information: Tensor, of_tasks: Tensor) -> "Drift":
        """The fit's rows count as having left no error, for as long as each half-life remembers
        them. `information` is their curvature in all, and `of_tasks` (T + 1,) that in each task."""
        (classes, count), zeros = terms.outputs.shape[-2:], information.new_zeros
        lives, learners = information.new_tensor(HALF_LIVES)[:, None], 4 * len(HALF_LIVES)
        remembered = lives / math.log(2) * (1 - 0.5 ** (1 / lives))
        of_tasks = (remembered * of_tasks)[..., None].repeat(1, 1, count + classes)
        return cls(
            (remembered * information).expand(-1, count).diag_embed(),
            zeros(len(lives), count + classes),
            (remembered * information).expand(-1, classes),
            torch.zeros_like(of_tasks),
            of_tasks,
            zeros(learners, learners),
            zeros(learners),
            zeros(learners, learners),
        )

    def _aged(self, spans: float) -> "Drift":
        kept = 0.5 ** (spans / self.sums.new_tensor(HALF_LIVES))[:, None]
        by_blend = 0.5 ** (spans / BLEND_HALF_LIFE)
        return Drift(
            self.gram * kept[..., None],
            self.sums * kept,
            self.masses * kept,
            self.task_sums * kept[..., None],
            self.task_masses * kept[..., None],
            self.blend_gram * by_blend,
            self.blend_sums * by_blend,
            self.blend_variance * by_blend**2,
        )

    def effects(self, prior: PriorSD) -> tuple[Tensor, Tensor]:
        """The blend's effects for all rows (1, D), and for each task (T + 1, D)."""
        (shared, of_tasks), count = self._learners(prior), self.gram.shape[1]
        sizes = self.sums.new_tensor([count, self.masses.shape[1]], dtype=torch.int64)
        weights = self._weights().view(2, 2, -1).repeat_interleave(sizes, 1).mT  # (2, H, D)
        return (weights[0] * shared).sum(0)[None], (weights[1, :, None] * of_tasks).sum(0)

    def learn(self, run: Run, loss: Loss, prior: PriorSD, spans: float) -> "Drift":
        """From rows that end so many spans after the earlier ones."""
        terms, count = run.terms, self.gram.shape[1]
        shared, of_tasks = self._learners(prior)
        outputs = terms.outputs.permute(2, 1, 0)  # (S, K, N)
        own = of_tasks[:, run.task].mT  # (H, D, N)
        moves = [
            torch.tensordot(shared[:, :count], outputs, 1),
            shared[:, count:, None].expand(-1, -1, outputs.shape[2]),
            torch.einsum("hsn,skn->hkn", own[:, :count], outputs),
            own[:, count:],
        ]
        predicted, weights = torch.cat(moves), self._weights()
        parts = (weights[:, None, None] * predicted).unflatten(0, (2, -1)).sum(1)
        values = terms.shared.mT + parts.sum(0)
        slope, _ = loss.derivatives(values, run.targets.mT)
        curvature = loss.working_curvature(values, run.targets.mT)
        # The move at which each row's quadratic is least, times its curvature. The tasks get what
        # the effects for all rows leave.
        wanted = loss.hessian_times(curvature, parts.sum(0)) - slope
        left = loss.hessian_times(curvature, parts[1]) - slope

        def by_effect(values: Tensor, outputs: Tensor = outputs) -> Tensor:
            return torch.cat([(outputs * values).sum(1), values])

        weight = run.weight * 0.5 ** (run.age / self.sums.new_tensor(HALF_LIVES)[:, None])
        of_task = (weight * (run.task < of_tasks.shape[1] - 1))[:, None]
        diagonal = by_effect(loss.hessian_diagonal(curvature), outputs.square())
        bent = loss.hessian_times(curvature, outputs)
        grams = [(bent * each).flatten(1) @ outputs.flatten(1).mT for each in weight]

        in_blend = run.weight * 0.5 ** (run.age / BLEND_HALF_LIFE)
        bent = loss.hessian_times(curvature, predicted) * in_blend
        scores = (predicted * slope).sum(1) * in_blend
        scores = sum_by(run.cluster, scores, int(run.cluster.max()) + 1)
        aged = self._aged(spans)
        return Drift(
            aged.gram + torch.stack(grams),
            aged.sums + weight @ by_effect(wanted).mT,
            aged.masses + weight @ diagonal[count:].mT,
            aged.task_sums + sum_by(run.task, of_task * by_effect(left), of_tasks.shape[1]).mT,
            aged.task_masses + sum_by(run.task, of_task * diagonal, of_tasks.shape[1]).mT,
            aged.blend_gram + bent.flatten(1) @ predicted.flatten(1).mT,
            aged.blend_sums + (predicted * wanted).sum(1) @ in_blend,
            aged.blend_variance + scores @ scores.mT,
        )

    def _learners(self, prior: PriorSD) -> tuple[Tensor, Tensor]:
        """Each half-life's effects for all rows (H, D), and for each task (H, T + 1, D)."""
        count = self.gram.shape[1]
        ridge = torch.full_like(self.gram[0, 0], RIDGE).diag()
        slopes = torch.linalg.solve(self.gram + ridge, self.sums[:, :count])
        shared = torch.cat([slopes, self.sums[:, count:] / (self.masses + RIDGE)], 1)
        # A task's slopes are fitted one by one, and would together overshoot.
        of_slopes, of_intercepts = self.task_masses.tensor_split([count], 2)
        masses = [
            of_slopes * count**0.5 + count / prior.weights**2,
            of_intercepts + 1 / prior.intercepts**2,
        ]
        return shared, self.task_sums / torch.cat(masses, 2)

    def _weights(self) -> Tensor:
        """The blend (L,). Without evidence it is the tasks' intercepts at the longest half-life, as
        the fit itself would have them."""
        prior = torch.zeros_like(self.blend_sums)
        prior[-1] = 1
        hessian = self.blend_gram + torch.full_like(prior, BLEND_PRECISION).diag()
        gradient = self.blend_gram @ prior - self.blend_sums
        step = bounded_step(hessian[None], gradient[None], prior[None], prior >= 0)[0]
        return prior + step * sure_step(
            -gradient @ step, step @ hessian @ step, step @ self.blend_variance @ step
        )
