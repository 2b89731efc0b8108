"""The two least-squares fits of one target: the plain stack, and the blend of its corrections."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..newton import bounded_step

MAX_STEPS = 50
LEAST_NOISE = 1e-12  # in standard units; it keeps equal models apart where they are perfect

# How hard each is pulled to its prior, as 1 / the variance that it is believed to have.
WEIGHT_PULL = 10.0  # a model's weight, to the mean's
SUM_PULL = 30.0  # their sum, to 1
INTERCEPT_PULL = 30.0  # to 0, in units of the errors
CAUTION = 1.0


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
    shares, free_inverse = _solve(
        design, targets, worth, noise * pulls, weighs / models, weighs > 0
    )
    luck = _luck(design, targets - design @ shares, worth, free_inverse)
    return Fitted(shares, 2 * luck / float(worth.sum()))


def fit_corrections(
    corrections: Tensor, errors: Tensor, worth: Tensor, pulls: Tensor, bounded: Tensor
) -> Fitted:
    """The shares of held-out corrections (N, M) to the plain stack's errors (N,).

    Some of their gain is luck, and all shares shrink by that part, as in James and Stein's rule.
    """
    zeros = torch.zeros_like(pulls)
    noise = worth @ errors.square() / worth.sum() + LEAST_NOISE
    shares, free_inverse = _solve(
        corrections, errors, worth, (noise * pulls).diag(), zeros, bounded
    )
    gain = float(worth @ (errors * (corrections @ shares)))
    luck = _luck(corrections, errors, worth, free_inverse)
    kept = max(0.0, 1 - CAUTION * luck / gain) if gain > 0 else 0.0
    return Fitted(kept * shares, 2 * kept * luck / float(worth.sum()))


def _solve(
    design: Tensor, targets: Tensor, worth: Tensor, penalty: Tensor, prior: Tensor, bounded: Tensor
) -> tuple[Tensor, Tensor]:
    """The penalised least-squares shares, and the inverse Hessian of those not held at 0."""
    weighted = design.mT * worth
    hessian, pull = weighted @ design + penalty, weighted @ targets + penalty @ prior
    size = hessian.diagonal().sqrt()  # a model in other units must not spoil the others' digits
    hessian, pull = hessian / size.outer(size), pull / size
    hessian.diagonal().add_(1e-13)
    shares = torch.zeros_like(prior)
    for _ in range(MAX_STEPS):
        step = bounded_step(hessian, hessian @ shares - pull, shares, bounded)
        shares = shares + step
        if step @ hessian @ step <= 1e-20 * (shares @ pull):
            break
    free = ~bounded | (shares > 0)
    both = free[:, None] & free
    inverse = torch.linalg.inv(hessian * both + (~free).double().diag()) * both
    return shares / size, inverse / size.outer(size)


def _luck(design: Tensor, errors: Tensor, worth: Tensor, free_inverse: Tensor) -> float:
    """How far chance alone lets a fit cut the squared errors. Each row counts with its own error,
    so a gain that rests on a few rows with large ones is seen for what it is."""
    scores = design * (worth * errors)[:, None]
    return float(((scores @ free_inverse) * scores).sum() / worth.mean())
