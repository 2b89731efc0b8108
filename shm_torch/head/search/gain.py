"""The one test of whether a gain on held-out rows is real: it must outlast its standard error."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..statistics import sum_by

LIKELY, CLEAR = 1.0, 2.5  # standard errors. Chance seldom gives the second.


def sure_step(slope: Tensor, curvature: Tensor, variance: Tensor) -> Tensor:
    """The same test from running sums, where a step t gains t * slope - t^2 * curvature / 2, and
    `variance` is that of the slope: the step from 0 to 1 that surely gains most."""
    sure = slope - LIKELY * variance.clamp_min(0).sqrt()
    return (sure / curvature.clamp_min(1e-300)).clamp(0, 1)


@dataclass(frozen=True)
class GainTest:
    weight: Tensor  # (N,): 0 for a row that no fold tests
    cluster: Tensor | None = None  # (N,): rows whose luck is shared
    design_effect: float = 1.0  # of the clusters that the data show, if none are given

    def sure_gain(self, old: Tensor, new: Tensor, errors: float = LIKELY) -> Tensor:
        """The total by which the rows' losses (..., N) fall, less so many standard errors."""
        gains, total = (old - new) * self.weight, self.weight.sum().clamp_min(1e-300)
        centred = gains - gains.sum(-1, keepdim=True) * (self.weight / total)
        variance = centred.square().sum(-1)
        if self.cluster is None:
            variance = variance * self.design_effect
        else:
            clustered = sum_by(self.cluster, centred, int(self.cluster.max()) + 1)
            variance = variance.maximum(clustered.square().sum(-1))
        pieces = len(self.weight.nonzero() if self.cluster is None else self._tested_clusters())
        if pieces < 2:
            return gains.sum(-1).clamp_max(0)
        return gains.sum(-1) - errors * (variance * pieces / (pieces - 1)).sqrt()

    def best(self, losses: Sequence[Tensor], errors: float = LIKELY) -> int:
        """Which of the losses surely gains most on the first. If none does, the first."""
        return int(self.sure_gain(losses[0], torch.stack(list(losses)), errors).argmax())

    def _tested_clusters(self) -> Tensor:
        assert self.cluster is not None
        return self.cluster[self.weight > 0].unique()
