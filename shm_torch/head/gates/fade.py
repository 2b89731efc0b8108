"""The gates' fade factor: 1 among the rows of the fit, and 0 far from them.

Nothing checked a gate out there, where it may well turn a sound model's weight negative.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

# How many deviations beyond a column's range the gates are off. A column that tells nothing, as the
# date often does, should not switch the gates off as soon as it moves on.
RELEVANT_MARGIN, IDLE_MARGIN = 0.2, 4.0


@dataclass  # torch 2.6 cannot export a call of a frozen one
class FitRange:
    SAVED_AS = ("low", "high", "gain", "radii")

    low: Tensor  # (..., 1, m)
    high: Tensor  # (..., 1, m)
    gain: Tensor  # (..., 1, m): 1 / the distance beyond the range at which the gates are off
    radii: Tensor  # (..., 1, L): squared, around each landmark

    @classmethod
    def learn(cls, columns: Tensor, relevance: Tensor, distances: Tensor) -> "FitRange":
        """From the fit's columns (N, m), how relevant each is from 0 to 1, and the squared
        distances (N, L) of its rows to the landmarks."""
        low, high = columns.aminmax(dim=0, keepdim=True)
        span = (high - low).where(high > low, torch.inf)
        deviation = ((columns - low) / span).std(0, correction=0, keepdim=True) * span
        gain = (relevance / RELEVANT_MARGIN).clamp_min(1 / IDLE_MARGIN) / deviation
        nearest = distances.masked_fill(distances < 1e-9, torch.inf).amin(1)  # but for itself
        radius = nearest.nan_to_num(posinf=1).amax()
        return cls(low, high, gain.nan_to_num(0, 0), radius.expand(1, distances.shape[1]))

    def __call__(self, columns: Tensor, distances: Tensor) -> Tensor:
        """The fade factor (..., N, 1). It falls beyond a column's range, and far from landmarks."""
        outside = beyond_range(columns, self.low, self.high, self.gain)
        nearness = (self.radii / distances.clamp_min(1e-12)).amax(-1, keepdim=True)
        astray = (2 - 2 * nearness).relu().square()
        return (1 - outside - astray).relu().square()


def beyond_range(columns: Tensor, low: Tensor, high: Tensor, gain: Tensor) -> Tensor:
    """The squared distance (..., 1) from the box, to which each column adds at most 1."""
    beyond = torch.maximum(low - columns, columns - high)
    return (beyond * gain).clamp(0, 1).square().sum(-1, keepdim=True)
