"""Standard units for each target, and targets that no single row rules."""

from dataclasses import dataclass

import torch
from torch import Tensor

USUAL = 0.95  # the share of rows whose errors are taken to be usual
UNUSUAL, WILD = 2.5, 5.0  # times the largest usual error
ABSURD = 4.0  # times a wild error: beyond it a target is believed less, the further it lies


@dataclass  # torch 2.6 cannot export a call of a frozen one
class Units:
    centre: Tensor  # (..., 1, K)
    scale: Tensor  # (..., 1, K)

    @classmethod
    def learn(cls, targets: Tensor, predictions: Tensor, weight: Tensor) -> "Units":
        """From targets (N, K) and predictions (N, K, Z). A constant target has no scale of its
        own, and takes that of the models' errors."""
        share = weight[None] / weight.sum()
        centre = targets[:1] + share @ (targets - targets[:1])  # exact if they are constant
        scale = (share @ (targets - centre).square()).sqrt()
        errors = (predictions - centre[..., None]).abs().mean((0, 2))[None]
        return cls(centre, scale.where(scale > 0, errors.where(errors > 0, 1)))

    def of_targets(self, targets: Tensor) -> Tensor:
        """(..., N, K)"""
        return (targets.double() - self.centre) / self.scale

    def of_predictions(self, predictions: Tensor) -> Tensor:
        """From (..., N, Z, K) to (..., N, K, Z)."""
        return (predictions.double().mT - self.centre[..., None]) / self.scale[..., None]

    def undo(self, values: Tensor) -> Tensor:
        return self.centre + self.scale * values


def tame(targets: Tensor, predictions: Tensor) -> Tensor:
    """The targets (N, K), with the wild ones drawn in. A target is wild if it lies far from the
    other targets and from all of its predictions (N, K, Z)."""
    expected = predictions.median(-1).values
    bias = (targets - expected).median(0).values
    errors, deviations = targets - expected - bias, targets - targets.median(0).values
    # Where most targets are the same, as claims are 0, the few others are the very point.
    telling = deviations != 0
    limit = torch.maximum(WILD * _usual(errors, telling), _usual(deviations, telling))
    nearest = (targets[..., None] - bias[:, None] - predictions).abs().amin(-1)
    drawn_in = errors.sign() * limit * (ABSURD * limit / errors.abs()).clamp_max(1).square()
    return (expected + bias + drawn_in).where(nearest > limit, targets)


def steady(targets: Tensor, plain: Tensor) -> Tensor:
    """The targets (N, K), none of them much further from the plain stack than is usual. A gate
    that learns from these cannot be drawn to a lone row."""
    errors = targets - plain
    limit = UNUSUAL * _usual(errors, targets != targets.median(0).values)
    return plain + errors.clamp(-limit, limit)


def _usual(values: Tensor, among: Tensor) -> Tensor:
    """The largest usual size (K,) of the values (N, K) marked in `among`, or infinity."""
    ordered = values.abs().masked_fill(~among, torch.inf).sort(0).values
    rank = (USUAL * (among.sum(0, keepdim=True) - 1).clamp_min(0)).long()
    return ordered.gather(0, rank)[0]
