"""Weighted moments and whitening, with gradients that are safe at ties and at deficient rank."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from .shards import Shards

BLOCK_ROWS = 2**15
CUTOFF = 1e-9  # directions with less than this share of the largest variance count as absent


@dataclass(frozen=True)
class Measure:
    """The rows' weights, as a distribution to average over."""

    share: Tensor  # (..., N, 1), adding up to 1
    total: Tensor  # (..., 1, 1): the sum of the weights
    count: Tensor  # (..., 1, 1): the number of rows of positive weight
    shards: Shards

    @classmethod
    def of(cls, weight: Tensor, shards: Shards) -> "Measure":
        total = shards.total(weight)[..., None, None]
        total = total.where(total > 0, 1)
        count = shards.total(weight > 0)[..., None, None]
        return cls(weight[..., None] / total, total, count, shards)

    def mean(self, rows: Tensor) -> Tensor:
        return self.shards.sum(self.share.mT @ rows)

    def mean_outer(self, left: Tensor, right: Tensor) -> Tensor:
        return self._blockwise(lambda share, a, b: a.mT @ (share * b), left, right)

    def mean_square(self, rows: Tensor) -> Tensor:
        return self._blockwise(lambda share, block: share.mT @ block.square(), rows)

    def _blockwise(self, term: Callable[..., Tensor], *rows: Tensor) -> Tensor:
        """The sum of `term` over blocks of rows, which spares a temporary of the full size."""
        blocks = (t.split(BLOCK_ROWS, -2) for t in (self.share, *rows))
        return self.shards.sum(reduce(torch.add, map(term, *blocks)))


def standardise(x: Tensor, measure: Measure) -> tuple[Tensor, Tensor, Tensor]:
    """z = (x - centre) * scale, with its centre and scale. A constant column has a scale of 0."""
    centre = measure.mean(x)
    centred = x - centre
    variance = measure.mean_square(centred) - measure.mean(centred).square()
    varies = variance > (16 * torch.finfo(x.dtype).eps * centre).square() + 1e-200
    scale = variance.where(varies, 1).rsqrt() * varies
    return centred * scale, centre, scale


def whitener(z: Tensor, measure: Measure, rank: int | None, cutoff: float = CUTOFF) -> Tensor:
    """P (..., m, r), such that z @ P is white under `measure`, as far as z's rank allows.

    With `rank=None`, P keeps every direction. Otherwise r = min(m, rank), and P keeps at most one
    leading direction for every two rows: with more, each row would get a plane of its own. If
    then m <= rank, P is symmetric, which makes it a smooth function of z even at ties.
    """
    rows, width = z.shape[-2:]
    covariance = None
    if rows >= width or measure.shards.size > 1:
        covariance = measure.mean_outer(z, z)
        variances, axes = torch.linalg.eigh(covariance.detach())
        variances, axes = variances.flip(-1), axes.flip(-1)
    else:
        _, singular, axes = torch.linalg.svd((z * measure.share.sqrt()).detach(), False)
        variances, axes = singular.square(), axes.mT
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
