"""Turn and stretch coordinates, so that distance follows what the base models have found.

A column's own relevance misses that many columns often act as one, like the rooms and floor areas
of a house. A smooth copy of the models' values changes fastest along such directions.
"""

import torch
from torch import Tensor

from ..ridge import JITTER
from ..rows.sampling import uniform

SHARPNESS, RIDGE = 0.3, 0.03  # of the smooth copy
MOST_GUIDES = 8


def learn_metric(z: Tensor, landmarks: Tensor, guide: Tensor) -> Tensor:
    """A symmetric (m, m) under which z (N, m) keeps its mean squared length: the fourth root of the
    mean outer product of the gradients of the guide's columns (N, *)."""
    guide = guide - guide.mean(0)
    if guide.shape[1] > MOST_GUIDES:  # random mixtures have the same products on average
        guide = guide @ (uniform((guide.shape[1], MOST_GUIDES), 0, guide) - 0.5)
    bumps, penalty = (
        torch.cdist(rows, landmarks).square_().mul_(-SHARPNESS).exp_() for rows in (z, landmarks)
    )
    penalty.diagonal().add_(JITTER)
    products = z.new_zeros(z.shape[1], z.shape[1])
    for heights in torch.linalg.solve(bumps.mT @ bumps + RIDGE * penalty, bumps.mT @ guide).mT:
        pulls = bumps * heights
        gradients = pulls @ landmarks - pulls.sum(1, keepdim=True) * z
        products.addmm_(gradients.mT, gradients)
    variances, axes = torch.linalg.eigh(products)
    variances = variances.clamp_min(0) / variances.mean().clamp_min(1e-300) + 1e-6
    metric = axes * variances**0.25 @ axes.mT
    size = (z @ metric).var(0, correction=0).sum().sqrt()
    return metric / size.where(size > 0, 1)
