"""Robust averages of the models that answered: their median, a skill-weighted trimmed mean, and a
skill-weighted mean. Each gives a row weights that add up to 1, so the stack is still one plane.

A model's skill is r, its loss over that of the median on the rows that it answered. The trimmed
mean weighs it by exp(-a r), and the mean by r^-b, with (a, b) the conventions' `sharpness`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linear.losses import NumberLoss
from ..metadata import Conventions
from ..statistics import weighted_quantile


def trimmed_weights(outputs: Tensor, mass: Tensor, trim: float) -> Tensor:
    """Weights for outputs (..., Z) that average `mass` without its share `trim` at each end."""
    order = outputs.detach().argsort(-1)
    mass = (mass / mass.sum(-1, keepdim=True)).expand_as(outputs).gather(-1, order)
    above = mass.cumsum(-1)
    kept = above.clamp(trim, 1 - trim) - (above - mass).clamp(trim, 1 - trim)
    kept = kept / kept.sum(-1, keepdim=True)
    return torch.zeros_like(kept).scatter(-1, order, kept)


def median_and_spread(
    outputs: Tensor, counted: Tensor, conventions: Conventions
) -> tuple[Tensor, Tensor]:
    """The median (..., N, K) of the `counted` outputs, and their mean distance from it."""
    median = (trimmed_weights(outputs, counted, conventions.trims[0]) * outputs).sum(-1)
    distances = (outputs - median[..., None]).abs() * counted
    return median, distances.sum(-1) / (counted.sum(-1) - 1).clamp_min(1)


def average_weights(
    outputs: Tensor, counted: Tensor, relative: Tensor, conventions: Conventions
) -> Tensor:
    """(..., N, K, Z, 3), for the models' `relative` losses."""
    steep, gentle = conventions.sharpness
    left_out = (counted - 1) * 1e30
    by_skill = (left_out - steep * relative).softmax(-1)
    averages = [
        trimmed_weights(outputs, counted, conventions.trims[0]),
        trimmed_weights(outputs, by_skill, conventions.trims[1]),
        (left_out - gentle * relative.clamp_min(1e-3).log()).softmax(-1).expand_as(outputs),
    ]
    return torch.stack(averages, -1)


@dataclass  # torch 2.6 cannot export a call of a frozen one
class TrackRecord:
    """Sums (..., 1, K or 1, Z) over the rows that each model answered, which `update` adds to."""

    SAVED_AS = ("excess", "reference", "variance")

    excess: Tensor  # of its loss beyond the median's
    reference: Tensor  # of the median's loss
    variance: Tensor  # of the squares of the first

    @classmethod
    def of(
        cls, losses: Tensor, of_median: Tensor, answered: Tensor, weight: Tensor
    ) -> "TrackRecord":
        """From losses (N, K or 1, Z) and (N, K or 1, 1), under each of the weights (..., N)."""
        excess = (losses - of_median) * answered
        parts = (excess, weight), (of_median * answered, weight), (excess.square(), weight.square())
        return cls(*(torch.tensordot(w, part, 1).unsqueeze(-3) for part, w in parts))

    def followed_by(self, later: "TrackRecord", decay: float) -> "TrackRecord":
        return TrackRecord(
            decay * self.excess + later.excess,
            decay * self.reference + later.reference,
            decay**2 * self.variance + later.variance,
        )

    def relative_losses(self, loss: NumberLoss) -> Tensor:
        """Each model's r, shrunk to the typical one's as far as chance explains the gap."""
        reference = self.reference.maximum(1e-3 * self.variance.sqrt())  # the median may be exact
        known, reference = (reference > 0).double(), reference.clamp_min(1e-150)
        excess, noise = self.excess / reference, self.variance / reference.square()
        typical = weighted_quantile(excess, known, 0.5)
        apart = weighted_quantile((excess - typical).square() - noise / 2, known, 0.75).relu()
        reliability = known * apart / (apart + noise + 1e-300)
        # A model that is surely worse stays so, even if all others are alike.
        reliability = reliability.maximum(
            known * (1 - 4 * noise / ((excess - typical).square() + 1e-300))
        )
        return (1 + typical.lerp(excess, reliability)).clamp_min(0) ** (1 / loss.degree)
