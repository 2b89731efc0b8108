"""The one test of whether a gain on held-out rows is real: it is set against its standard error.

That decides between alternatives, and it says how far to step from one fit towards another.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..statistics import sum_by, weighted_mean

LIKELY, CLEAR = 1.0, 2.5  # standard errors. Chance seldom gives the second.
STEPS = (-0.5, 0.0, 0.5, 1.0, 1.5)  # at which the loss is measured
STEP_SD = 0.4  # of the prior on a step
FEW_ROWS, FEW_TIMES = 30.0, 10.0  # at which the two factors below are 1/2


def support_factor(rows: Tensor) -> Tensor:
    """From 0 to 1, by the effective number of rows that a loss rests on. Heavy tails, clusters and
    a rare class all make those few."""
    return rows**2 / (rows**2 + FEW_ROWS**2)


def history_factor(times: Tensor) -> Tensor:
    """However many rows they have, a few distinct times cannot show that a gain will last."""
    return times**4 / (times**4 + FEW_TIMES**4)


def shrunk_step(best: Tensor, curvature: Tensor, variance: Tensor, prior: Tensor) -> Tensor:
    """The posterior mean, from 0 to 1, of a step that was `best` on held-out rows. There the total
    loss has this curvature in the step, and its slope this variance."""
    reliability = 1 / (1 + (variance + 1e-300) / (STEP_SD * curvature).square())
    return (prior + reliability * (best.clamp_max(1) - prior)).clamp(0, 1)


@dataclass(frozen=True)
class GainTest:
    weight: Tensor  # (N,), or (P, N) for several tests at once: 0 for a row that is left out
    cluster: Tensor | None = None  # (N,): rows whose errors are related
    design_effect: float = 1.0  # of the clusters that the data show, if none are given

    def best(self, losses: Sequence[Tensor], errors: float = LIKELY) -> int:
        """Which of the rows' losses (N,) gain most on the first, less so many standard errors."""
        gains = losses[0] - torch.stack(list(losses[1:]))
        sure = gains @ self.weight - errors * self.variance(gains).sqrt()
        return 1 + int(sure.argmax()) if sure.max() > 0 else 0

    def step(self, losses: Tensor, support: Tensor, hopeful: bool) -> Tensor:
        """(P, 1), from the rows' losses (S, N) at each of the STEPS, by a parabola near the least.

        What a penalised fit finds is usually real, so if `hopeful` the step's prior is the
        `support_factor`. Little support also makes the standard error itself unsure.
        """
        middle = (self.weight @ losses.mT).argmin(1).clamp(1, len(STEPS) - 2)
        before, at, after = losses[middle - 1], losses[middle], losses[middle + 1]
        width = STEPS[1] - STEPS[0]
        slopes, curvatures = (after - before) / (2 * width), (before - 2 * at + after) / width**2
        curvature = (curvatures * self.weight).sum(1).clamp_min(1e-150)
        shift = (-(slopes * self.weight).sum(1) / curvature).clamp(-width, width)
        variance = self.variance(slopes + shift[:, None] * curvatures) / support
        best = STEPS[0] + width * middle + shift
        step = shrunk_step(best, curvature, variance.nan_to_num(torch.inf), support * hopeful)
        # A clear case is exactly 0 or 1, so that a needless model or gate has no weight at all.
        return step.where((step - 0.5).abs() < 0.45, step.round())[:, None]

    def variance(self, values: Tensor) -> Tensor:
        """That of the weighted sum of values (..., N). It is infinite for one piece of evidence."""
        centred, counted = (values - weighted_mean(values, self.weight)) * self.weight, self.weight
        variance = centred.square().sum(-1)
        if self.cluster is None:
            variance = variance * self.design_effect
        else:
            count = int(self.cluster.max()) + 1
            variance = variance.maximum(sum_by(self.cluster, centred, count).square().sum(-1))
            counted = sum_by(self.cluster, counted, count)
        pieces = (counted > 0).sum(-1)
        return (variance * pieces / (pieces - 1)).where(pieces > 1, torch.inf)
