"""How large a row's error tends to be, from the level of its predictions and their spread.

    log scale = b + a' log([spread, level - low, high - level] + floors) + c' other features

with a >= 0. The range (low, high) and the floors come from the fit's rows, so the model follows any
shift or stretch of the target. It gives each row its own units, and each interval its width.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .linear.designs import SharedWeights
from .linear.losses import LogScale, Loss
from .linear.solver import LinearModel, minimise
from .statistics import effective_count, weighted_mean, weighted_quantile

FLOORS = (0.02, 0.5)  # as quantiles of a feature's positive values
EXPONENT_PRECISION, OTHER_PRECISION = 4.0, 100.0
# It is fitted to the roots of the errors' sizes, which one wild error cannot rule. They vary less
# than `LogScale` assumes, so a row tells this many times as much.
INFORMATION = 4.0
TOLERANCE, MOST_STEPS = 0.5, 50
EVEN_SHARE = 0.5  # of the weight, which goes to all sizes alike
KEPT_ROWS = 0.5  # the share of the effective rows that must be left, however the sizes differ


@dataclass  # torch 2.6 cannot export a call of a frozen one
class ErrorScale:
    SAVED_AS = ("low", "high", "floors", "coefficients")

    low: Tensor  # (..., 1, K)
    high: Tensor
    floors: Tensor  # (..., 1, K, 3, floors)
    coefficients: Tensor  # (..., 1, K, 1 + 3 * floors + other features)

    @classmethod
    def learn(
        cls, level: Tensor, spread: Tensor, others: Tensor | None, errors: Tensor, weight: Tensor
    ) -> "ErrorScale":
        """From level, spread and errors (N, K), and other features (N, E) of the order of 1. Each
        of the weights (P, N) gets coefficients of its own, and the last has all rows."""
        low, high = level.aminmax(dim=0, keepdim=True)
        sizes = _sizes(level, spread, low, high).permute(1, 2, 0)
        positive = weight[-1] * (sizes > 1e-9 * sizes.amax((1, 2), keepdim=True))
        floors = torch.cat([weighted_quantile(sizes, positive, each) for each in FLOORS], -1)
        scale = cls(low, high, floors[None], floors[None])
        features = scale._features(level, spread, others).permute(1, 2, 0)
        fits = [_fit(*each, weight) for each in zip(features, errors.mT, strict=True)]
        return replace(scale, coefficients=torch.stack(fits, 1)[:, None])

    def __call__(self, level: Tensor, spread: Tensor, others: Tensor | None = None) -> Tensor:
        """(..., N, K)"""
        return (self._features(level, spread, others) * self.coefficients).sum(-1).exp()

    def _features(self, level: Tensor, spread: Tensor, others: Tensor | None) -> Tensor:
        sizes = _sizes(level, spread, self.low, self.high)[..., None] + self.floors
        parts = [torch.ones_like(level[..., None]), sizes.flatten(-2).clamp_min(1e-30).log()]
        if others is not None:
            parts.append(others[..., None, :].expand(*level.shape, -1))
        return torch.cat(parts, -1)


def weight_in_own_units(
    weight: Tensor, unit: Tensor, loss: Loss, kept: float = KEPT_ROWS
) -> Tensor:
    """Weights, with a mean of 1, for errors that are divided by their rows' units (N, K).

    Multiplied by unit ** degree they would give the very loss that was asked for, but the largest
    rows might then be all that counts. So the exponent goes only as far as keeps enough rows,
    and even the smallest keep a share.
    """
    size = (unit / unit.amax(0)).log().mean(1)
    exponents = torch.linspace(0, loss.degree, 9, dtype=size.dtype, device=size.device)
    tries = weight * (exponents[:, None] * size).exp()
    counts = effective_count(tries)[:, 0]
    chosen = tries[(counts >= kept * counts.max()).nonzero()[-1, 0]]
    even = tries[counts.argmax()]
    return torch.lerp(chosen / chosen.mean(), even / even.mean(), EVEN_SHARE)


def _sizes(level: Tensor, spread: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return torch.stack([spread, (level - low).relu(), (high - level).relu()], -1)


def _fit(features: Tensor, errors: Tensor, weight: Tensor) -> Tensor:
    """The coefficients (P, D) of features (D, N)."""
    centre = weighted_mean(features, weight[-1])
    centre[0] = 0
    roots = errors.abs().sqrt()
    typical = weighted_mean(roots, weight[-1]) + 1e-30
    place = torch.arange(len(features), device=features.device)
    exponents = (place > 0) & (place <= 3 * len(FLOORS))
    precision = torch.full_like(centre[:, 0], OTHER_PRECISION).masked_fill(
        place <= 3 * len(FLOORS), EXPONENT_PRECISION
    )
    model = LinearModel(
        SharedWeights((features - centre)[:, None] / 2, exponents),
        LogScale(),
        (roots / typical).clamp_min(1e-4)[None],  # or exact zeros would get a scale of 0
        (INFORMATION * weight / weight[-1].mean())[:, None],
        torch.zeros_like(roots)[None],
        precision,
    )
    fitted = minimise(model, None, TOLERANCE, MOST_STEPS).coefficients
    fitted[:, 0] += 2 * typical[0].log() - fitted @ centre[:, 0]
    return fitted
