"""Gaps in x: each becomes its column's median in the fit, and a 0/1 flag says where it was."""

import torch
from torch import Tensor


def learn_fill(x: Tensor) -> tuple[Tensor, Tensor]:
    """For x (N, D): each column's median (D,), and the positions of the columns that have gaps.

    NaN and infinite values are gaps. A column that has nothing else gets the median 0.
    """
    x = x.detach()
    known = x.isfinite()
    counts = known.sum(0)
    # By a sort, as `median(dim)` raises on CUDA under deterministic algorithms.
    ordered = torch.cat([x.where(known, torch.inf).sort(0).values, x.new_zeros(1, x.shape[1])])
    middle = torch.stack([(counts - 1) // 2, counts // 2]).where(counts > 0, len(x))
    low, high = ordered.gather(0, middle)
    return low / 2 + high / 2, (counts < len(x)).nonzero()[:, 0]


def fill_gaps(x: Tensor, medians: Tensor, flagged: Tensor) -> Tensor:
    """x (..., D) without gaps, followed by a flag for each of the `flagged` columns."""
    known = x.isfinite()
    filled = x.where(known, medians.to(x.dtype))
    if not flagged.numel():
        return filled
    return torch.cat([filled, 1 - known.to(x.dtype).index_select(-1, flagged)], -1)
