"""Weighted summaries along the last dimension, which they keep."""

import torch
from torch import Tensor

TINY = 1e-300


def weighted_mean(values: Tensor, weight: Tensor) -> Tensor:
    total = weight.sum(-1, keepdim=True)
    return (values * weight).sum(-1, keepdim=True) / total.clamp_min(TINY)


def weighted_quantile(values: Tensor, weight: Tensor, level: Tensor | float) -> Tensor:
    """Where the level falls between two values, their mean, so that a change of sign commutes."""
    ordered, order = values.sort(-1)
    weight = weight.expand_as(values).gather(-1, order)
    share = weight.cumsum(-1) / weight.sum(-1, keepdim=True).clamp_min(TINY)
    last = values.shape[-1] - 1
    low = (share < level - 1e-12).sum(-1, keepdim=True).clamp_max(last)
    high = (share <= level + 1e-12).sum(-1, keepdim=True).clamp_max(last)
    return ordered.gather(-1, low) / 2 + ordered.gather(-1, high) / 2


def effective_count(weight: Tensor) -> Tensor:
    """Kish's effective sample size."""
    return weight.sum(-1, keepdim=True).square() / weight.square().sum(-1, True).clamp_min(TINY)


def sum_by(index: Tensor, values: Tensor, count: int) -> Tensor:
    """Add up values (..., N) into `count` bins."""
    return values.new_zeros(*values.shape[:-1], count).index_add_(-1, index, values)


def first_rows(index: Tensor) -> Tensor:
    """The first row of each bin, for bins that are numbered from 0 up."""
    rows, first = (
        torch.arange(len(index), device=index.device),
        index.new_zeros(int(index.max()) + 1),
    )
    return first.scatter_reduce_(0, index, rows, "amin", include_self=False)
