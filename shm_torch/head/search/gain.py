"""The one test of whether a gain on held-out rows is real: it is set against its standard error.

That decides between alternatives, and it says how far to step from one fit towards another.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..statistics import effective_count, sum_by

LIKELY, CLEAR = 1.0, 2.5  # standard errors. Chance seldom gives the second.
STEPS = (-0.5, 0.0, 0.5, 1.0, 1.5)  # at which the loss is measured
STEP_SD = 0.4  # of the prior on a step
FEW_ROWS = 25.0  # so many effective rows halve its mean
FEW_MOMENTS = 10.0  # so many distinct times halve a step
FINENESS = 8  # steps are rounded to so many parts, so that a clear case is exactly 0 or 1


def shrunk_step(best: Tensor, curvature: Tensor, variance: Tensor, prior: float = 0.0) -> Tensor:
    """The posterior mean, from 0 to 1, of a step that was `best` on held-out rows. There the total
    loss has this curvature in the step, and its slope this variance."""
    trust = 1 / (1 + variance / (STEP_SD * curvature).square().clamp_min(1e-300))
    return (prior + trust * (best - prior)).clamp(0, 1)


def history_factor(moments: Tensor) -> Tensor:
    """However many rows they have, a few points in time cannot show that a gain will last."""
    return moments**4 / (moments**4 + FEW_MOMENTS**4)


@dataclass(frozen=True)
class GainTest:
    weight: Tensor  # (N,): 0 for a row that no fold tests
    cluster: Tensor | None = None  # (N,): rows whose luck is shared
    design_effect: float = 1.0  # of the clusters that the data show, if none are given

    def best(self, losses: Sequence[Tensor], errors: float = LIKELY) -> int:
        """Which of the rows' losses (N,) gain most on the first, less so many standard errors."""
        gains = losses[0] - torch.stack(list(losses[1:]))
        sure = gains @ self.weight - errors * self.variance(gains).sqrt()
        return 1 + int(sure.argmax()) if sure.max() > 0 else 0

    def step(self, losses: Tensor, hopeful: bool) -> float:
        """From the rows' losses (S, N) at each of the STEPS.

        What a penalised fit finds is usually real, so if `hopeful` the step's prior is near 1. That
        does not hold where the loss rests on a few rows or clusters, as under heavy tails or with
        few positives, and there it falls to 0.
        """
        best = int((losses @ self.weight).argmin())
        middle = min(max(best, 1), len(STEPS) - 2)
        before, at, after = losses[middle - 1 : middle + 2]
        width = STEPS[1] - STEPS[0]
        curvatures = (before - 2 * at + after) / width**2
        slopes = (after - before) / (2 * width) + (best - middle) * width * curvatures
        curvature = (curvatures @ self.weight).clamp_min(1e-300)
        least = (STEPS[best] - slopes @ self.weight / curvature).clamp(STEPS[0], STEPS[-1])
        slopes = slopes + (least - STEPS[best]) * curvatures
        variance, independent = self.variance(slopes), GainTest(self.weight).variance(slopes)
        rows = effective_count(self.weight * losses[STEPS.index(0)])[0]
        rows = rows * (independent / variance).nan_to_num(1)
        prior = float(rows**2 / (rows**2 + FEW_ROWS**2)) if hopeful else 0.0
        return round(FINENESS * float(shrunk_step(least, curvature, variance, prior))) / FINENESS

    def variance(self, values: Tensor) -> Tensor:
        """That of the weighted sum of values (..., N). It is infinite for one piece of evidence."""
        mean = (values @ self.weight / self.weight.sum().clamp_min(1e-300))[..., None]
        centred, tested = (values - mean) * self.weight, self.weight > 0
        variance, pieces = centred.square().sum(-1), int(tested.sum())
        if self.cluster is None:
            variance = variance * self.design_effect
        else:
            clustered = sum_by(self.cluster, centred, int(self.cluster.max()) + 1)
            variance = variance.maximum(clustered.square().sum(-1))
            pieces = len(self.cluster[tested].unique())
        return variance * pieces / (pieces - 1) if pieces > 1 else variance + torch.inf
