"""The head's formula. It is linear in these coefficients, so a blend of heads is again one head:

logit_k = sum(g' W * views_k) + shares' pooled_k + w0_k' [1, all classes' 2p - 1, bumps]
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..gates.features import Features, weighed_bumps

MAX_CROSSED_CLASSES, MAX_CROSSED_OUTPUTS = 30, 512


class Outputs(NamedTuple):
    """What the planes weigh."""

    views: Tensor  # (..., N, K, Z, 2)
    pooled: Tensor  # (..., N, K, P)


def count_crossed(outputs: Outputs) -> int:
    """How many outputs move the offsets of other classes: all, or none if they are many."""
    classes, models = outputs.views.shape[-3:-1]
    few = 1 < classes <= MAX_CROSSED_CLASSES and classes * models <= MAX_CROSSED_OUTPUTS
    return classes * models if few else 0


@dataclass  # torch 2.6 cannot export a call of a frozen one
class Planes:
    """Dimensions marked K have size 1 where all classes share the coefficients. The rows of w0 are
    the constant's, the crossed outputs', and then landmark by landmark the bumps'."""

    W: Tensor  # (..., F, K, Z, 2)
    w0: Tensor  # (..., rows, K)
    shares: Tensor  # (..., P)

    def weights(self, features: Features) -> Tensor:
        """(..., N, K, Z, 2)"""
        return (features.gates @ self.W.flatten(-3)).unflatten(-1, self.W.shape[-3:])

    def __call__(self, features: Features, outputs: Outputs) -> Tensor:
        """Logits (..., N, K)"""
        dtype = outputs.views.dtype
        weighed = (self.weights(features).to(dtype) * outputs.views).sum((-2, -1))
        pooled = (outputs.pooled * self.shares.to(dtype)[..., None, None, :]).sum(-1)
        return weighed + pooled + self._offsets(features, outputs).to(dtype)

    def _offsets(self, features: Features, outputs: Outputs) -> Tensor:
        if self.w0.shape[-2] == 1:
            return self.w0
        inputs, crossed = [features.gates[..., :1]], count_crossed(outputs)
        if crossed:
            inputs.append(outputs.views[..., 0].flatten(-2).double())
        offsets = torch.cat(inputs, -1) @ self.w0[..., : 1 + crossed, :]
        if features.distances is None or self.w0.shape[-2] == 1 + crossed:
            return offsets
        return offsets + weighed_bumps(features.distances, self.w0[..., 1 + crossed :, :])


def weighted_sum(parts: Sequence[Planes], shares: Sequence[float], classes: int) -> Planes:
    """With an intercept for each of the `classes`. A part's w0 may lack the later rows."""
    W = parts[0].W.new_zeros(max(part.W.shape for part in parts))
    w0 = W.new_zeros(max(len(part.w0) for part in parts), classes)
    pooled = torch.zeros_like(parts[0].shares)
    for part, share in zip(parts, shares, strict=True):
        if share:
            W.add_(part.W, alpha=share)
            w0[: len(part.w0)].add_(part.w0, alpha=share)
            pooled.add_(part.shares, alpha=share)
    return Planes(W, w0, pooled)
