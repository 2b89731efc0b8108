"""The members that give each class an offset of its own.

Their loss is the squared distance from the margin, not the hinge. All classes then share one
factorisation for each fold, where each would need a QP of its own on hundreds of columns.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .candidates import Candidate
from .features import squared_distances
from .members import LOOSE, Evidence, Member
from .planes import SHARPNESS

JITTER = 1e-3  # of a bump's own penalty: it bounds the coefficients of neighbouring landmarks
LEAST_RIDGE = 1e-9  # of the rows' weight; with less, as under a hard margin, rounding would rule
CROSSED_RIDGE = 10.0
BLOCK_ROWS, BAND = 512, 88  # of a product that stays in the cache


def fit_offsets(evidence: Evidence, candidates: Sequence[Candidate]) -> list[Member]:
    """For each width of bump, a classifier of x alone and a correction to the pooled outputs."""
    rows, landmarks, distances = (
        evidence.rows,
        evidence.gates.landmarks,
        evidence.features.distances,
    )
    assert landmarks is not None and distances is not None
    signs = 2 * rows.targets.double() - 1
    baselines = [torch.zeros_like(signs)]
    if rows.per_class:
        baselines.append(evidence.outputs.views[..., 0] @ evidence.pools[:, 1])
    # Off the shortlist a class is wrong, as the pooled outputs say too.
    unlisted = signs.new_full((len(signs), rows.class_count), -1)
    targets = [unlisted.scatter(1, rows.classes, signs)]
    targets += [(0 * unlisted).scatter(1, rows.classes, signs - each) for each in baselines[1:]]
    ridges = [1 / (candidate.C * candidate.gate_strength**2) for candidate in candidates]

    members, first, between = [], 1 + evidence.crossed, squared_distances(landmarks, landmarks)
    shape = first + len(SHARPNESS) * len(landmarks), rows.class_count
    for width, sharpness in enumerate(SHARPNESS):
        bumps, penalty = (distances.mul(-sharpness).exp_(), between.mul(-sharpness).exp_())
        fits = _ridge(evidence, bumps, torch.cat(targets, 1), penalty, ridges)
        for candidate, (held_out, final) in zip(candidates, fits, strict=True):
            parts = held_out.split(rows.class_count, 1), final.split(rows.class_count, 1)
            for margins, coefficients, baseline in zip(*parts, baselines, strict=True):
                planes = evidence.zero(1, shape)
                planes.w0[0] = coefficients[0]
                planes.w0[first + width :: len(SHARPNESS)] = coefficients[1:]
                margins = margins.gather(1, rows.classes)
                members.append(
                    Member(
                        planes,
                        margins,
                        candidate,
                        pull=LOOSE,
                        variants=len(SHARPNESS),
                        baseline=baseline,
                    )
                )
    return members


def fit_crossed(evidence: Evidence) -> list[Member]:
    """Each class from all classes' outputs, for models that know some classes better than others,
    or that mistake one for another."""
    if not evidence.crossed:
        return []
    signed, classes = evidence.outputs.views[..., 0], evidence.rows.class_count
    penalty = torch.eye(evidence.crossed, dtype=signed.dtype, device=signed.device)
    targets = 2 * evidence.rows.targets.double() - 1
    ((held_out, final),) = _ridge(evidence, signed.flatten(1), targets, penalty, [CROSSED_RIDGE])
    planes = evidence.zero(classes, (len(final), classes))
    planes.w0.copy_(final)
    own = planes.w0[1:].unflatten(0, (classes, -1)).diagonal(dim1=0, dim2=2)  # (Z, K)
    planes.W[0, :, :, 0] = own.mT  # a class's own outputs are explained as weights
    own.zero_()
    return [Member(planes, held_out)]


def _ridge(
    evidence: Evidence, inputs: Tensor, targets: Tensor, penalty: Tensor, ridges: Sequence[float]
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each ridge, the held-out values (N, columns of targets) and the coefficients on all rows,
    with the constant's first."""
    folds, weight = evidence.folds, evidence.rows.weight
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
