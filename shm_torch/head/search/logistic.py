"""Logistic regression with bounded coefficients that all classes share."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..newton import bounded_step

MAX_STEPS = 50


@dataclass(frozen=True)
class Likelihood:
    """The weighted log loss of logits (N, T), over the entries that count."""

    targets: Tensor  # (N, T) float
    counts: Tensor  # (N, T): how many classes each entry stands for, or 0 to leave it out
    weight: Tensor  # (N,)
    exclusive: bool

    def losses(self, logits: Tensor) -> Tensor:
        """(N,), without the weights."""
        if self.exclusive:
            return (logits + self.counts.log()).logsumexp(1) - (self.targets * logits).sum(1)
        return (self.counts * (softplus(logits, threshold=40) - self.targets * logits)).sum(1)

    def slopes(self, logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The probabilities, and the loss's first and second derivative in each logit."""
        if self.exclusive:
            p, weight = (logits + self.counts.log()).softmax(1), self.weight[:, None]
        else:
            p, weight = logits.sigmoid(), self.weight[:, None] * self.counts
        return p, weight * (p - self.targets), weight * p * (1 - p)

    def derivatives(self, logits: Tensor, margins: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and Hessian in the shares of margins (M, N, T)."""
        p, first, second = self.slopes(logits)
        flat = margins.flatten(1)
        if not self.exclusive:
            return flat @ first.flatten(), (flat * second.flatten()) @ flat.mT
        scaled = margins * p
        means = scaled.sum(2)
        squares = scaled.mul_(self.weight[:, None]).flatten(1) @ flat.mT
        return flat @ first.flatten(), squares - (means * self.weight) @ means.mT


def fit_shares(
    margins: Tensor,
    likelihood: Likelihood,
    prior: Tensor,
    pulls: Tensor,
    bounded: Tensor,
    start: Tensor | None = None,
) -> tuple[Tensor, float]:
    """The shares of margins (M, N, T) of least log loss + sum(pulls * (shares - prior)^2) / 2, by
    Newton's method. Those marked `bounded` stay >= 0. Also their degrees of freedom."""
    penalty = pulls.diag()

    def objective(shares: Tensor) -> tuple[float, Tensor]:
        logits, distance = torch.tensordot(shares, margins, 1), shares - prior
        loss = likelihood.losses(logits) @ likelihood.weight
        return float(loss + distance @ penalty @ distance / 2), logits

    shares = prior if start is None else start
    value, logits = objective(shares)
    for _ in range(MAX_STEPS):
        gradient, hessian = likelihood.derivatives(logits, margins)
        gradient = gradient + penalty @ (shares - prior)
        step = bounded_step(hessian + penalty, gradient, shares, bounded)
        promised = float(-gradient @ step)
        if promised < 1e-9 * (1 + value):  # the next step would be of the size of rounding
            shares = shares + step
            break
        for length in (0.5**halvings for halvings in range(30)):
            trial, trial_logits = objective(shares + length * step)
            if trial <= value - 1e-4 * length * promised:
                break
        shares, value, logits = shares + length * step, trial, trial_logits
    free = ~bounded | (shares > 0)
    hessian = hessian * (free[:, None] & free)
    return shares, float(torch.linalg.solve(hessian + penalty, hessian).trace())
