"""The blend of the online learners, from discounted sums.

What a learner predicted for a row before it saw the outcome is an honest held-out value. The blend
weighs the learners by those, with weights >= 0, and its step is judged in the same way.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linear.designs import bounded_step
from ..search.gain import history_factor, shrunk_step
from ..statistics import sum_by
from .learners import COUNT, Run, WorkingRows

HALF_LIFE = 2.0  # in spans of the fit
PRECISION = 20.0  # of the prior on a learner's weight, in rows
USUAL_STEP, LONGER = 0.8, 5.0  # the step's prior, once the history is so many times as long


@dataclass
class OnlineBlend:
    SAVED_AS = ("gram", "products", "gain", "times")

    gram: Tensor  # (L, L)
    products: Tensor  # (L,)
    gain: Tensor  # of a full step: its slope, its curvature, and the slope's variance
    times: Tensor  # (): how many distinct ones it has seen

    @classmethod
    def start(cls, like: Tensor) -> "OnlineBlend":
        zeros = like.new_zeros
        return cls(zeros(COUNT, COUNT), zeros(COUNT), zeros(3), zeros(()))

    def ends(self) -> tuple[Tensor, Tensor]:
        """The weights (L,) where it starts, and where its sums would take it. It starts with the
        tasks' intercepts at the longest half-life, as the fit itself would have them."""
        start = torch.zeros_like(self.products)
        start[-1] = 1
        hessian = self.gram + torch.full_like(start, PRECISION).diag()
        gradient = self.gram @ start - self.products
        step = bounded_step(hessian[None], gradient[None], start[None], start >= 0)
        return start, start + step[0]

    def step(self) -> Tensor:
        slope, curvature, variance = self.gain
        best, usual = slope / curvature.clamp_min(1e-300), history_factor(self.times / LONGER)
        return shrunk_step(best, curvature, variance, USUAL_STEP * usual) * history_factor(
            self.times
        )

    def weights(self) -> Tensor:
        return torch.lerp(*self.ends(), self.step())

    def learn(
        self, run: Run, rows: WorkingRows, predicted: Tensor, present: Tensor
    ) -> "OnlineBlend":
        """From each learner's moves (L, K, N), and those (K, N) that the head made."""
        kept, weight = run.discounts(HALF_LIFE)
        start, end = (run.terms.shared.mT + torch.tensordot(w, predicted, 1) for w in self.ends())
        at = [rows.loss.value(start.lerp(end, step), run.targets).sum(0) for step in (0, 0.5, 1)]
        slopes, curvatures = 3 * at[0] - 4 * at[1] + at[2], 4 * (at[0] - 2 * at[1] + at[2])
        left = (slopes - self.step() * curvatures) * weight
        variance = sum_by(run.cluster, left, int(run.cluster.max()) + 1).square().sum()
        gain = torch.stack([slopes @ weight, curvatures @ weight, variance])
        return OnlineBlend(
            self.gram * kept + (rows.bend(predicted) * weight).flatten(1) @ predicted.flatten(1).mT,
            self.products * kept + (predicted * rows.response(present)).sum(1) @ weight,
            self.gain * torch.stack([kept, kept, kept**2]) + gain,
            self.times + len(run.age.unique()),
        )
