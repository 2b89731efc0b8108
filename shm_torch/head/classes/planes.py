"""The head's formula for classes. It is linear in these coefficients:

logit_k = sum(g' W * transforms_k) + pools' pooled_k
          + w0_k' [1, all classes' 2p - 1, RBF features] + silence_k' flags
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..gates.features import Features, rbf_sum
from ..metadata import Conventions


class Opinions(NamedTuple):
    """What the planes weigh."""

    transforms: Tensor  # (..., N, K, Z, 2)
    pooled: Tensor  # (..., N, K, P)
    flags: Tensor | None  # (..., N, models with gaps): 1 where the model is silent

    def count_crossed(self, conventions: Conventions) -> int:
        """How many outputs move the offsets of other classes: all, or none if they are many."""
        classes, models = self.transforms.shape[-3:-1]
        few = classes * models <= conventions.crossed_outputs
        return classes * models if few and 1 < classes <= conventions.crossed_classes else 0


@dataclass  # torch 2.6 cannot export a call of a frozen one
class ClassPlanes:
    """Dimensions marked K have size 1 where all classes share the coefficients. The rows of w0 are
    the constant's, the crossed outputs', and then landmark by landmark the RBF features'."""

    SAVED_AS = ("W", "w0", "shares", "silence")

    W: Tensor  # (..., F, K, Z, 2)
    w0: Tensor  # (..., rows, K)
    pools: Tensor  # (..., P)
    silence: Tensor | None = None  # (..., models with gaps, K)

    def weights(self, features: Features) -> Tensor:
        """(..., N, K, Z, 2)"""
        return (features.gates @ self.W.double().flatten(-3)).unflatten(-1, self.W.shape[-3:])

    def __call__(self, features: Features, opinions: Opinions, conventions: Conventions) -> Tensor:
        """Logits (..., N, K)"""
        dtype = opinions.transforms.dtype
        weighed = (self.weights(features).to(dtype) * opinions.transforms).sum((-2, -1))
        pooled = (opinions.pooled * self.pools.to(dtype)[..., None, None, :]).sum(-1)
        logits = weighed + pooled + self._offsets(features, opinions, conventions).to(dtype)
        if self.silence is None or opinions.flags is None:
            return logits
        return logits + opinions.flags @ self.silence.to(dtype)

    def _offsets(self, features: Features, opinions: Opinions, conventions: Conventions) -> Tensor:
        w0 = self.w0.double()
        if w0.shape[-2] == 1:
            return w0
        inputs, crossed = [features.gates[..., :1]], opinions.count_crossed(conventions)
        if crossed:
            inputs.append(opinions.transforms[..., 0].flatten(-2).double())
        offsets = torch.cat(inputs, -1) @ w0[..., : 1 + crossed, :]
        if features.distances is None or w0.shape[-2] == 1 + crossed:
            return offsets
        return offsets + rbf_sum(features.distances, w0[..., 1 + crossed :, :], conventions)
