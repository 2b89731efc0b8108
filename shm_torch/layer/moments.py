"""Weighted moments over rows that may be spread over ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from ..shards import Shards

BLOCK_ROWS = 2**15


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
        if self.share.shape[-2] <= BLOCK_ROWS:
            return self.shards.sum(term(self.share, *rows))
        blocks = (t.split(BLOCK_ROWS, -2) for t in (self.share, *rows))
        return self.shards.sum(reduce(torch.add, map(term, *blocks)))


def standardise(x: Tensor, measure: Measure) -> tuple[Tensor, Tensor, Tensor]:
    """z = (x - centre) * scale, with its centre and scale. A constant column has a scale of 0."""
    centre = measure.mean(x)
    centred = x - centre
    rounding = measure.mean(centred.detach()).detach()  # of the centre; exactly, it is always 0
    variance = measure.mean_square(centred) - rounding.square()
    varies = variance > (16 * torch.finfo(x.dtype).eps * centre).square() + 1e-200
    scale = variance.where(varies, 1).rsqrt() * varies
    return centred * scale, centre, scale
