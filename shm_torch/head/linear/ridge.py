"""The solver's fast case: ridge regression in closed form, on every fold, for many targets and
penalties at once."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..rows.folds import Folds

JITTER = 1e-3  # added to the penalty: it bounds the coefficients of neighbouring RBF features
LEAST_RIDGE = 1e-9  # of the rows' weight; with less, as under a hard margin, rounding would rule
BLOCK_ROWS, BAND = 512, 88  # of a product that stays in the cache


def fit_ridge(
    inputs: Tensor,
    targets: Tensor,
    weight: Tensor,
    folds: Folds,
    penalty: Tensor,
    ridges: Sequence[float],
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each ridge, the out-of-fold values (C, N), and the final coefficients (1 + D, C) with the
    constant's first. The targets are (N, C), or (N, F + 1, C) if each fold has its own."""
    penalty = pad(penalty, (1, 0, 1, 0))
    penalty.diagonal().add_(JITTER)
    moments = _moments(inputs, targets.flatten(1), weight, folds)
    grams, products = moments.split([len(penalty), targets[0].numel()], 2)
    if targets.ndim == 3:
        products = products.unflatten(2, targets.shape[1:]).diagonal(dim1=0, dim2=2).movedim(2, 0)
    least = LEAST_RIDGE * float(weight.sum())
    factors = (torch.linalg.cholesky((grams + max(r, least) * penalty).mT) for r in ridges)
    solved = torch.cat([torch.cholesky_solve(products, factor) for factor in factors], 2)
    held_out = targets.new_zeros(len(targets), solved.shape[2])
    for test, coefficients in zip(folds.tested_rows, solved[:-1], strict=True):
        held_out[test] = torch.addmm(
            coefficients[0], inputs.index_select(0, test), coefficients[1:]
        )
    return zip(held_out.mT.chunk(len(ridges)), solved[-1].chunk(len(ridges), 1), strict=True)


def _moments(inputs: Tensor, targets: Tensor, weight: Tensor, folds: Folds) -> Tensor:
    """A' diag(weight) [A, targets] with A = [1, inputs], for each fold and last for the final fit.
    Only what lies on and above the diagonal is sure to be filled in."""
    width = 1 + inputs.shape[1]

    def under(weight: Tensor) -> Tensor:
        moments = inputs.new_zeros(width, width + targets.shape[1])
        for rows in weight.nonzero()[:, 0].split(BLOCK_ROWS):
            root = weight[rows, None].sqrt()
            parts = torch.ones_like(root), inputs.index_select(0, rows), targets[rows]
            both = torch.cat(parts, 1).mul_(root)
            for start in range(0, width, BAND):
                band = slice(start, min(start + BAND, width))
                moments[band, start:].addmm_(both[:, band].mT, both[:, start:])
        return moments

    if not folds.is_partition:
        return torch.stack([under(weight * train) for train in folds.with_final])
    left_out = torch.stack([under(weight * test) for test in folds.test])
    whole = left_out.sum(0, keepdim=True)
    return torch.cat([whole - left_out, whole])
