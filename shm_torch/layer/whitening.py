"""Whitening, with gradients that are safe at ties and at deficient rank."""

import torch
from torch import Tensor

from .axes import principal_axes
from .moments import Measure

CUTOFF = 1e-9  # directions with less than this share of the largest variance count as absent


def whitener(z: Tensor, measure: Measure, rank: int | None, cutoff: float = CUTOFF) -> Tensor:
    """P (..., m, r), such that z @ P is white under `measure`, as far as z's rank allows.

    With `rank=None`, P keeps every direction. Otherwise r = min(m, rank), and P keeps at most one
    leading direction for every two rows: with more, each row would get a plane of its own. If
    then m <= rank, P is symmetric, which makes it a smooth function of z even at ties.
    """
    width = z.shape[-1]
    variances, axes, covariance = principal_axes(z, measure)
    order = torch.arange(axes.shape[-1], device=z.device)
    variances = variances[..., None, :]
    kept = variances > cutoff * variances[..., :1]
    if rank is not None:
        kept = kept & (order < (measure.count // 2).clamp_max(rank))

    pattern = torch.arange(1, width + 1, dtype=z.dtype, device=z.device).sin()
    axes = axes * torch.where(pattern[None] @ axes < 0, -1, 1)  # LAPACK's signs are arbitrary
    leading = (axes * kept)[..., :rank]
    gains = (variances.where(kept, 1).rsqrt() * kept)[..., :rank]
    root = gains[..., 0, :].diag_embed()

    if torch.is_grad_enabled() and (z.requires_grad or measure.share.requires_grad):

        def covariance_times(vectors: Tensor) -> Tensor:
            return (
                measure.mean_outer(z, z @ vectors) if covariance is None else covariance @ vectors
            )

        leading = leading + _axes_change(_change(covariance_times(leading)), axes, variances, gains)
        root = root + _root_change(_change(leading.mT @ covariance_times(leading)), gains)
    projection = leading @ root
    if rank is None:
        return projection
    if width <= rank:
        return projection @ leading.mT
    return torch.nn.functional.pad(projection, (0, rank - projection.shape[-1]))


# Autograd through eigh gives NaN at repeated eigenvalues. So the decomposition is held constant,
# and these first-order terms, all of value 0, carry its derivative.


def _change(value: Tensor) -> Tensor:
    return value - value.detach()


def _axes_change(push: Tensor, axes: Tensor, variances: Tensor, gains: Tensor) -> Tensor:
    """Each axis turns towards each other one, unless they tie: a turn there changes nothing."""
    own = variances[..., : push.shape[-1]]
    gaps = own - variances.mT
    apart = gaps.abs() > 1e-7 * own.abs() + 1e-300
    inside = axes.mT @ push
    return axes @ (inside * apart / gaps.where(apart, 1)) + (push - axes @ inside) * gains.square()


def _root_change(change: Tensor, gains: Tensor) -> Tensor:
    """The derivative of the inverse square root at diag(gains ** -2)."""
    sums = gains + gains.mT
    return -change * (gains * gains.mT).square() / sums.where(sums > 0, 1)
