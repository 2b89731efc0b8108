"""The principal axes of weighted rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from .moments import Measure


class Axes(NamedTuple):
    variances: Tensor  # (..., k), largest first, without a gradient
    axes: Tensor  # (..., m, k), without a gradient
    covariance: Tensor | None  # (..., m, m), differentiable, if it was formed


def principal_axes(z: Tensor, measure: Measure) -> Axes:
    """Of z (..., N, m), about the origin."""
    rows, width = z.shape[-2:]
    if rows >= width or measure.shards.size > 1:
        covariance = measure.mean_outer(z, z)
        variances, axes = torch.linalg.eigh(covariance.detach())
        return Axes(variances.flip(-1), axes.flip(-1), covariance)
    _, singular, axes = torch.linalg.svd((z * measure.share.sqrt()).detach(), False)
    return Axes(singular.square(), axes.mT, None)
