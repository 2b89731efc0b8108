"""Ridge regression on every fold, for many targets and penalties at once."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .rows.folds import Folds

JITTER = 1e-3  # of a bump's own penalty: it bounds the coefficients of neighbouring landmarks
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
    """For each ridge, the held-out values (N, columns of targets) and the coefficients on all rows,
    with the constant's first."""
    penalty = pad(penalty, (1, 0, 1, 0))
    penalty.diagonal().add_(JITTER)
    moments = _moments(inputs, targets, weight, folds.train)
    grams, pulls = moments.split([len(penalty), targets.shape[1]], 2)
    least = LEAST_RIDGE * float(weight.sum())
    factors = (torch.linalg.cholesky((grams + max(r, least) * penalty).mT) for r in ridges)
    solved = torch.cat([torch.cholesky_solve(pulls, factor) for factor in factors], 2)
    held_out = targets.new_zeros(len(targets), solved.shape[2])
    for test, coefficients in zip(folds.tested_rows, solved[:-1], strict=True):
        held_out[test] = torch.addmm(
            coefficients[0], inputs.index_select(0, test), coefficients[1:]
        )
    return zip(held_out.chunk(len(ridges), 1), solved[-1].chunk(len(ridges), 1), strict=True)


def _moments(inputs: Tensor, targets: Tensor, weight: Tensor, train: Tensor) -> Tensor:
    """A' diag(weight) [A, targets] with A = [1, inputs], on each fold's training rows and last on
    all. Only what lies on and above the diagonal is sure to be filled in."""
    width = 1 + inputs.shape[1]

    def over(mask: Tensor) -> Tensor:
        moments = inputs.new_zeros(width, width + targets.shape[1])
        for rows in mask.nonzero()[:, 0].split(BLOCK_ROWS):
            root = weight[rows, None].sqrt()
            parts = torch.ones_like(root), inputs.index_select(0, rows), targets[rows]
            both = torch.cat(parts, 1).mul_(root)
            for start in range(0, width, BAND):
                band = slice(start, min(start + BAND, width))
                moments[band, start:].addmm_(both[:, band].mT, both[:, start:])
        return moments

    left_out = torch.stack([over(~mask) for mask in train])  # which is less than is left in
    each_once = bool(((~train).sum(0) == 1).all())
    whole = left_out.sum(0) if each_once else over(weight > 0)
    return torch.cat([whole - left_out, whole[None]])
