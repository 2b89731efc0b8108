"""How many rows count as one independent row.

Twenty near-equal rows of one subject are little more evidence than one. Counted as twenty, they
would let the blend trust a gate that was only lucky on a few subjects.
"""

import torch
from torch import Tensor

from .folds import Folds

SIGNIFICANT = 3.0  # standard errors by which a cluster's errors must agree
LEAST_CLUSTERS = 8  # the rows are never taken to count as fewer


def design_effect(errors: Tensor, distances: Tensor | None, folds: Folds) -> float:
    """The factor by which clusters raise the variance of a sum of errors (N, *).

    A landmark's cluster is the rows that lie nearer to it than any row of another fold does. That
    finds what the folds keep together, whether by groups, by time or by given splits.
    """
    test = folds.test
    if distances is None or len(distances) <= 2 * LEAST_CLUSTERS or not test.any():
        return 1.0
    errors = errors - errors.mean(0)
    fold = test.long().argmax(0).where(test.any(0), -1)
    own = distances.argmin(0)
    outside = distances.masked_fill(fold[:, None] == fold[own], torch.inf).amin(0)
    cluster = (distances < outside - 1e-9).double()
    cluster.scatter_(0, own[None], 0)
    agreement = ((cluster.mT @ errors) * errors[own]).sum(1)
    if agreement.mean() <= SIGNIFICANT * agreement.std() / len(own) ** 0.5:
        return 1.0
    factor = 1 + float(agreement.mean() / errors[own].square().sum(1).mean())
    return min(factor, len(distances) / LEAST_CLUSTERS)
