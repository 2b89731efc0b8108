"""The head's formula. It is linear in these coefficients, so a blend of heads is again one head."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .features import Features


class Outputs(NamedTuple):
    """What the planes weigh."""

    views: Tensor  # (..., N, K, Z, 2)
    pooled: Tensor  # (..., N, K, P)


@dataclass(frozen=True)
class Planes:
    """Dimensions marked K have size 1 where all classes share the coefficients."""

    W: Tensor  # (..., F, K, Z, 2): from the gates' features to the weights of the views
    w0: Tensor  # (..., F + L, K): from those and the bumps to the offset
    b: Tensor  # (..., K)
    shares: Tensor  # (..., P): of the pooled logs

    def weights(self, features: Features) -> Tensor:
        """(..., N, K, Z, 2)"""
        flat = features.gates @ self.W.flatten(-3).to(features.gates.dtype)
        return flat.unflatten(-1, self.W.shape[-3:])

    def __call__(self, features: Features, outputs: Outputs) -> Tensor:
        """Logits (..., N, K)"""
        dtype = features.gates.dtype
        weighed = (self.weights(features) * outputs.views).flatten(-2).sum(-1)
        pooled = (outputs.pooled * self.shares.to(dtype)[..., None, None, :]).sum(-1)
        inputs = torch.cat(features, -1) if features.bumps.shape[-1] else features.gates
        return weighed + pooled + inputs @ self.w0.to(dtype) + self.b.to(dtype)[..., None, :]


def weighted_sum(zero: Planes, parts: Sequence[Planes], shares: Sequence[float]) -> Planes:
    """With the shapes of `zero`, to which the parts broadcast."""
    totals = {name: tensor.clone() for name, tensor in vars(zero).items()}
    for part, share in zip(parts, shares, strict=True):
        for name, total in totals.items() if share else ():
            total.add_(getattr(part, name), alpha=share)
    return Planes(**totals)
