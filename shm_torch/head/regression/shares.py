"""The two linear fits of one target: the plain stack, and the blend of its corrections."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..newton import bounded_step

MAX_STEPS = 50
LEAST_NOISE = 1e-12  # in standard units; it keeps equal models apart where they are perfect
SQUARED_SHARE = 0.9  # of the rows, under Huber's loss
HUBER_STEPS = 4
BEYOND_CHANCE = 1.5  # times what chance gives on average

# How hard each is pulled to its prior, as 1 / the variance that it is believed to have.
WEIGHT_PULL = 10.0  # a model's weight, to the mean's
SUM_PULL = 30.0  # their sum, to 1
INTERCEPT_PULL = 30.0  # to 0, in units of the errors


class Fitted(NamedTuple):
    shares: Tensor
    optimism: float  # by how much the fit has lowered its own rows' mean squared error


def fit_plain(outputs: Tensor, targets: Tensor, worth: Tensor) -> Fitted:
    """Weights >= 0 for the outputs (N, Z), and last an intercept. With little evidence they stay
    near the mean's."""
    models, share = outputs.shape[1], worth / worth.sum()
    errors = targets[:, None] - outputs
    biases = share @ errors
    variances = share @ (errors - biases).square()
    noise = torch.minimum(variances.min(), share @ targets.square()) + LEAST_NOISE

    weighs = (torch.arange(models + 1, device=outputs.device) < models).double()
    pulls = WEIGHT_PULL * weighs.diag() + SUM_PULL * weighs.outer(weighs)
    pulls[-1, -1] = 1 / (noise / INTERCEPT_PULL + biases.square().max())
    design = torch.cat([outputs, torch.ones_like(outputs[:, :1])], 1)
    problem = LeastSquares(design, worth, noise * pulls, weighs / models, weighs > 0)
    shares, errors = problem.solve_steadily(targets)
    return Fitted(shares, 2 * problem.luck(errors, shares) / float(worth.sum()))


def fit_corrections(
    corrections: Tensor, errors: Tensor, worth: Tensor, pulls: Tensor, bounded: Tensor
) -> Fitted:
    """The shares of held-out corrections (N, M) to the plain stack's errors (N,)."""
    noise = worth @ errors.square() / worth.sum() + LEAST_NOISE
    problem = LeastSquares(corrections, worth, noise * pulls.diag(), 0 * pulls, bounded)
    shares, left = problem.solve_steadily(errors)
    errors = left + corrections @ shares
    luck = problem.luck(errors, shares)
    kept = _earned(float(worth @ (errors * (corrections @ shares))), luck)
    return Fitted(kept * shares, 2 * kept * luck / float(worth.sum()))


class LeastSquares:
    """Least weighted squares + (shares - prior)' penalty (shares - prior), for a design (N, M).
    The shares marked `bounded` stay >= 0."""

    def __init__(
        self, design: Tensor, worth: Tensor, penalty: Tensor, prior: Tensor, bounded: Tensor
    ) -> None:
        self.design, self.worth, self.bounded = design, worth, bounded
        hessian, self.prior_pull = (design.mT * worth) @ design + penalty, penalty @ prior
        self.size = hessian.diagonal().sqrt()  # or a model in other units would take all digits
        self.hessian = hessian / self.size.outer(self.size)
        self.hessian.diagonal().add_(1e-13)

    def solve(self, targets: Tensor, start: Tensor | None = None) -> Tensor:
        pull = ((self.worth * targets) @ self.design + self.prior_pull) / self.size
        shares = torch.zeros_like(pull) if start is None else start * self.size
        for _ in range(MAX_STEPS):
            step = bounded_step(self.hessian, self.hessian @ shares - pull, shares, self.bounded)
            shares = shares + step
            if step @ self.hessian @ step <= 1e-20 * (shares @ pull):
                break
        return shares / self.size

    def solve_steadily(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The shares, and the errors as they counted.

        Under heavy tails Huber's loss is far steadier than squares, but under skewed ones it misses
        the mean. So go from its solution to that of squares, as far as they differ beyond chance.
        """
        shares = squares = self.solve(targets)
        for _ in range(HUBER_STEPS):
            errors = targets - self.design @ shares
            limit = errors.abs().quantile(SQUARED_SHARE, interpolation="higher")
            tails = errors - errors.clamp(-limit, limit)
            shares = self.solve(targets - tails, shares)
        difference = self.worth @ (self.design @ (squares - shares)).square()
        earned = _earned(float(difference), BEYOND_CHANCE * self.luck(tails, squares + shares))
        shares = shares.lerp(squares, earned)
        return shares, targets - (1 - earned) * tails - self.design @ shares

    def luck(self, errors: Tensor, shares: Tensor) -> float:
        """How far chance alone lets the shares that are not held at 0 cut the squared errors. Each
        row counts with its own error, so a gain that rests on a few rows is seen for what it is."""
        free = ~self.bounded | (shares > 0)
        scores = (self.design * (self.worth * errors)[:, None] / self.size)[:, free]
        ratio = torch.linalg.solve(self.hessian[free][:, free], scores.mT @ scores)
        return float(ratio.trace() / self.worth.mean())


def _earned(gain: float, luck: float) -> float:
    """The part of a step to take, by James and Stein's rule."""
    return 1 - luck / gain if gain > luck else 0.0
