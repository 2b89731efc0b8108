"""The learners that give each class an offset of its own.

Their loss is the squared distance from the margin, not the hinge. All classes then share one
factorisation for each fold, where each would need a QP of its own on hundreds of columns.
"""

from collections.abc import Sequence

import torch

from ..gates.features import squared_distances
from ..linear.ridge import fit_ridge
from ..search.learners import Learner
from ..search.settings import Setting
from .inputs import LOOSE, ClassInputs


def fit_offsets(inputs: ClassInputs, settings: Sequence[Setting]) -> list[Learner]:
    """For each width of RBF, a classifier of x alone and a correction to an opinion pool."""
    rows, gammas = inputs.rows, inputs.conventions.gammas
    landmarks, distances = inputs.gates.landmarks, inputs.features.distances
    assert landmarks is not None and distances is not None
    signs = 2 * rows.targets.double() - 1
    pooled = [inputs.opinions.transforms[..., 0] @ inputs.pools[:, 1]] if rows.per_class else []
    # Off the shortlist a class is wrong, as the pool says too.
    unlisted = signs.new_full((len(signs), rows.class_count), -1)
    targets = [unlisted.scatter(1, rows.classes, signs)]
    targets += [(0 * unlisted).scatter(1, rows.classes, signs - each) for each in pooled]
    baselines = [None, *(each.mT for each in pooled)]
    ridges = [each.ridge for each in settings]

    learners, first, between = [], 1 + inputs.crossed, squared_distances(landmarks, landmarks)
    for width, gamma in enumerate(gammas):
        features, penalty = distances.mul(-gamma).exp_(), between.mul(-gamma).exp_()
        fits = fit_ridge(
            features, torch.cat(targets, 1), rows.weight, inputs.folds, penalty, ridges
        )
        for setting, (held_out, final) in zip(settings, fits, strict=True):
            parts = held_out.split(rows.class_count), final.split(rows.class_count, 1)
            for margins, fitted, baseline in zip(*parts, baselines, strict=True):
                w0 = fitted.new_zeros(first + len(gammas) * len(landmarks), rows.class_count)
                w0[0], w0[first + width :: len(gammas)] = fitted[0], fitted[1:]
                margins = margins.gather(0, rows.classes.mT)
                learners.append(Learner({"w0": w0}, margins, LOOSE, 0.0, setting, baseline))
    return learners
