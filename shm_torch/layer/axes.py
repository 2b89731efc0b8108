"""The principal axes of weighted rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from .moments import Measure

EIGH_BATCH = 2**14  # CUDA's batched eigh is reported to fail above some 23,000 matrices
NOISE = 1e-13  # below this share of the largest variance, rounding decides a wide z's axis


class Axes(NamedTuple):
    variances: Tensor  # (..., k), largest first, without a gradient
    axes: Tensor  # (..., m, k), without a gradient; a column may be 0 if its variance is 0
    covariance: Tensor | None  # (..., m, m), differentiable, if it was formed


def principal_axes(z: Tensor, measure: Measure, most: int | None = None) -> Axes:
    """The `most` leading axes of z (..., N, m) about the origin, or all min(N, m) of them."""
    rows, width = z.shape[-2:]
    if rows >= width or measure.shards.size > 1:
        covariance = measure.mean_outer(z, z)
        variances, axes = map(measure.shards.agree, _leading_eigenpairs(covariance.detach(), most))
        return Axes(variances, axes, covariance)

    # The rows' N x N Gram matrix has the same variances, and says how to mix rows into each axis.
    # An SVD would cost several times as much, and on CUDA it loops over the tasks.
    weighted = z.detach() * measure.share.detach().sqrt()
    variances, mixtures = _leading_eigenpairs(weighted @ weighted.mT, most)
    real = variances > NOISE * variances[..., :1]
    gains = variances.where(real, 1).rsqrt() * real
    return Axes(variances * real, weighted.mT @ (mixtures * gains[..., None, :]), None)


def _leading_eigenpairs(matrices: Tensor, most: int | None) -> tuple[Tensor, Tensor]:
    values, vectors = _eigh(matrices)
    leading = slice(None if most is None else -most, None)
    return values[..., leading].flip(-1), vectors[..., leading].flip(-1)


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    if matrices.shape[:-2].numel() <= EIGH_BATCH:
        return torch.linalg.eigh(matrices)
    parts = map(torch.linalg.eigh, matrices.flatten(0, -3).split(EIGH_BATCH))
    values, vectors = map(torch.cat, zip(*parts, strict=True))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)
