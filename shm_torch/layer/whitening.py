"""Whitening, with first and second derivatives that are safe at ties and at deficient rank.

Autograd through `eigh` gives NaN at repeated eigenvalues. So the decomposition is held constant,
and Newton steps on its defining equations carry the derivatives. Each step has the value 0, and
makes one more order of derivative right.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..tracing import Function, differentiated
from .axes import Axes, principal_axes
from .moments import Measure

CUTOFF = 1e-9  # directions with less than this share of the largest variance count as absent
TIE = 1e-7  # variances that differ by less than this share count as equal
ORDERS = 2  # of the derivatives


def whitener(z: Tensor, measure: Measure, rank: int | None, cutoff: float = CUTOFF) -> Tensor:
    """P (..., m, r), such that z @ P is white under `measure`, as far as z's rank allows.

    With `rank=None`, P keeps every direction. Otherwise r = min(m, rank), and P keeps at most one
    leading direction for every two rows: with more, each row would get a plane of its own. If
    then m <= rank, P is symmetric, which makes it a smooth function of z even at ties.
    """
    symmetric = rank is not None and z.shape[-1] <= rank
    smooth = differentiated(z, measure.share)
    found = principal_axes(z, measure, None if smooth else rank)
    variances = found.variances[..., None, :]
    kept = variances > cutoff * variances[..., :1]
    if rank is not None:
        order = torch.arange(variances.shape[-1], device=z.device)
        kept = kept & (order < (measure.count // 2).clamp_max(rank))
    axes = (found.axes if symmetric else _oriented(found.axes)) * kept
    gains = variances.where(kept, torch.inf).rsqrt()
    if rank is not None and rank < axes.shape[-1]:
        axes, gains = axes[..., :rank], gains[..., :rank]

    if smooth:

        def covariance_times(vectors: Tensor) -> Tensor:
            if found.covariance is None:
                return measure.mean_outer(z, z @ vectors)
            return found.covariance @ vectors

        # Unless P's columns are single axes, only the space that they span has to follow z.
        singly = rank is not None and not symmetric
        if singly or found.covariance is None or not kept.all():
            axes = _following_axes(axes, gains, found, None if singly else kept, covariance_times)
            if symmetric:
                axes = axes - axes @ _change(axes.mT @ axes) / 2  # keeps them orthonormal
        projection = axes @ _inverse_root(axes.mT @ covariance_times(axes), gains)
    else:
        projection = axes * gains

    if symmetric:
        projection = projection @ axes.mT
    elif rank is not None:
        projection = torch.nn.functional.pad(projection, (0, rank - projection.shape[-1]))
    return projection + _OrderLimit.apply(projection, ORDERS) if smooth else projection


def _oriented(axes: Tensor) -> Tensor:
    """LAPACK's signs are arbitrary."""
    pattern = torch.arange(1, axes.shape[-2] + 1, dtype=axes.dtype, device=axes.device).sin()
    return axes * torch.where(pattern[None] @ axes < 0, -1, 1)


def _change(value: Tensor) -> Tensor:
    return value - value.detach()


def _following_axes(
    leading: Tensor,
    gains: Tensor,
    found: Axes,
    as_one: Tensor | None,
    covariance_times: Callable[[Tensor], Tensor],
) -> Tensor:
    """The `leading` axes, turning with the covariance towards each of the `found` ones.

    Axes that tie, and those marked in `as_one`, do not turn towards each other: that would change
    nothing, and divide by their gap.
    """
    count, variances = leading.shape[-1], found.variances[..., None, :]
    own = variances[..., :count]
    gaps = own - variances.mT
    apart = gaps.abs() > TIE * own.abs() + 1e-300
    if as_one is not None:
        apart = apart & ~as_one.mT
    rates, together = gaps.where(apart, torch.inf).reciprocal(), ~apart[..., :count, :]
    axes = leading
    for _ in range(ORDERS):
        pushed = covariance_times(axes)
        residual = _change(pushed - axes @ ((leading.mT @ pushed) * together))
        inside = found.axes.mT @ residual
        axes = axes + found.axes @ (inside * rates)
        if found.covariance is None:  # there are more axes than were found, all of variance 0
            axes = axes + (residual - found.axes @ inside) * gains.square()
    return axes


def _inverse_root(covariance: Tensor, gains: Tensor) -> Tensor:
    """The symmetric inverse square root of a `covariance` whose value is diag(gains ** -2)."""
    deviations = gains.reciprocal()
    rates = (deviations + deviations.mT).reciprocal()
    root = gains[..., 0, :].diag_embed()
    for _ in range(ORDERS):
        root = torch.addcmul(root, _change(root @ covariance @ root), rates, value=-1)
    return root


class _OrderLimit(Function):
    """Zeros, which raise when they are differentiated more than `orders` times."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, orders: int) -> Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        value, ctx.orders = inputs
        ctx.save_for_backward(value)
        ctx.save_for_forward(value)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None]:
        (value,) = ctx.saved_tensors
        if ctx.orders > 0 and not differentiated(grad, value):
            return None, None
        return _OrderLimit.jvp(ctx, grad, None), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        if ctx.orders == 0:
            raise RuntimeError(
                "The gate's whitening has first and second derivatives, but no third. For higher "
                "ones detach x and sample_weight, and freeze a gate module."
            )
        return tangent * _OrderLimit.apply(ctx.saved_tensors[0], ctx.orders - 1)
