"""The member that is plain logistic stacking: each class from all classes' outputs.

It serves models that know some classes better than others, or that mistake one for another, as
they do with neighbours among ordered classes.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..rows.sampling import learning_rows
from .members import LOOSE, Evidence, Member

RIDGE = 4.0  # on 2p - 1, which is scikit-learn's C = 1 on p
FREE = 1e-2  # the intercepts' ridge: it keeps that of an absent class finite
MAX_STEPS = 40
MOST_WORK = 2**26  # rows times coefficients; more rows are sampled
ENOUGH = 1e-5  # a step that gains less log loss for each row is the last
LONGEST_STEP = 4.0  # in any logit


def fit_stacking(evidence: Evidence) -> list[Member]:
    rows, folds = evidence.rows, evidence.folds
    if not (evidence.crossed or rows.class_count == 1):
        return []
    signed = evidence.outputs.views[..., 0].flatten(1)
    centre = signed.mean(0)
    inputs = pad(signed - centre, (1, 0), value=1)
    some = learning_rows(
        rows.worth, evidence.seed, MOST_WORK // inputs.shape[1] // rows.class_count
    )
    weight = (folds.train * rows.worth)[:, some]
    coefficients = _fit_logistic(inputs[some], rows.targets[some].double(), weight, rows.exclusive)

    held_out = torch.zeros_like(rows.stands_for)
    for test, fold in zip(folds.tested_rows, coefficients, strict=True):
        held_out[test] = inputs[test] @ fold.mT
    final = torch.tensordot(folds.final_shares(), coefficients, 1).mT
    final[0] -= centre @ final[1:]
    own = final[1:].unflatten(0, (rows.class_count, -1)).diagonal(dim1=0, dim2=2)  # (Z, K)
    planes = evidence.zero(rows.class_count, (1 + evidence.crossed, rows.class_count))
    planes.W[0, :, :, 0] = own.mT  # a class's own outputs are explained as weights
    own.zero_()
    planes.w0.copy_(final[: len(planes.w0)])
    return [Member(planes, held_out)]


def fit_odds(evidence: Evidence) -> list[Member]:
    """A shift for each class, by how much more often it occurs than the models expect. Without it
    the blend would take `fit_stacking`'s member, whatever its shape, for the sake of its shifts."""
    if not evidence.crossed:
        return []
    rows, folds = evidence.rows, evidence.folds
    weight = folds.train * rows.worth
    expected = (evidence.outputs.views[..., 0] @ evidence.pools[:, 1] + 1) / 2
    shifts = ((weight @ rows.targets.double() + 1) / (weight @ expected + 1)).log()
    planes = evidence.zero(1, (1, rows.class_count))
    planes.w0[0] = folds.final_shares() @ shifts
    return [Member(planes, folds.test.double().mT @ shifts, pull=LOOSE)]


def _fit_logistic(inputs: Tensor, targets: Tensor, weight: Tensor, exclusive: bool) -> Tensor:
    """Coefficients (F, K, D) for inputs (N, D) under each of the weights (F, N).

    By conjugate gradients, since Newton's method would need a matrix of (K D)^2 for each fold.
    """
    ridge = pad(inputs.new_full((inputs.shape[1] - 1,), RIDGE), (1, 0), value=FREE)
    typical = weight.mean(0) / targets.shape[1] / 2  # of the loss's curvature in a logit
    inverse = torch.linalg.inv((inputs.mT * typical) @ inputs + ridge.diag())
    targets, weight = targets.mT.contiguous(), weight[:, None]

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True)

    coefficients = inputs.new_zeros(len(weight), len(targets), inputs.shape[1])
    logits = inputs.new_zeros(len(weight), *targets.shape)
    direction = last_gradient = torch.zeros_like(coefficients)
    last_size = inputs.new_ones(())
    for _ in range(MAX_STEPS):
        p = logits.softmax(1) if exclusive else logits.sigmoid()
        gradient = ((p - targets).mul_(weight)) @ inputs + ridge * coefficients
        scaled = gradient @ inverse
        momentum = (inner(scaled, gradient - last_gradient) / last_size).relu()  # Polak-Ribiere
        direction, last_gradient = momentum * direction - scaled, gradient
        last_size = inner(scaled, gradient) + 1e-30

        change = direction @ inputs.mT
        moved = p * change
        mean_square = moved.sum(1, True).square() if exclusive else moved.square().sum(1, True)
        variance = moved.mul_(change).sum(1, True) - mean_square
        curvature = inner(variance, weight) + inner(direction, ridge * direction) + 1e-30
        slope = inner(gradient, direction)
        longest = LONGEST_STEP / change.abs().amax((1, 2), True).clamp_min(1e-30)
        length = (-slope / curvature).clamp(-longest, longest)
        coefficients = coefficients + length * direction
        logits.addcmul_(length, change)
        if (-slope * length <= ENOUGH * weight.sum(2, True)).all():
            break
    return coefficients
