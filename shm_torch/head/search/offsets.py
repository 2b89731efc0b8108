"""The members that give each class an offset of its own.

Their loss is the squared distance from the margin, not the hinge. All classes then share one
factorisation for each fold, where each would need a QP of its own on hundreds of columns.
"""

from collections.abc import Sequence

import torch

from ..candidates import Candidate
from ..gates.features import SHARPNESS, squared_distances
from ..ridge import fit_ridge
from .members import LOOSE, Evidence, Member


def fit_offsets(evidence: Evidence, candidates: Sequence[Candidate]) -> list[Member]:
    """For each width of bump, a classifier of x alone and a correction to the pooled outputs."""
    rows, landmarks, distances = (
        evidence.rows,
        evidence.gates.landmarks,
        evidence.features.distances,
    )
    assert landmarks is not None and distances is not None
    signs = 2 * rows.targets.double() - 1
    pooled = [evidence.outputs.views[..., 0] @ evidence.pools[:, 1]] if rows.per_class else []
    # Off the shortlist a class is wrong, as the pooled outputs say too.
    unlisted = signs.new_full((len(signs), rows.class_count), -1)
    targets = [unlisted.scatter(1, rows.classes, signs)]
    targets += [(0 * unlisted).scatter(1, rows.classes, signs - each) for each in pooled]
    ridges = [1 / (candidate.C * candidate.gate_strength**2) for candidate in candidates]

    members, first, between = [], 1 + evidence.crossed, squared_distances(landmarks, landmarks)
    shape = first + len(SHARPNESS) * len(landmarks), rows.class_count
    for width, sharpness in enumerate(SHARPNESS):
        bumps, penalty = (distances.mul(-sharpness).exp_(), between.mul(-sharpness).exp_())
        fits = fit_ridge(bumps, torch.cat(targets, 1), rows.weight, evidence.folds, penalty, ridges)
        for candidate, (held_out, final) in zip(candidates, fits, strict=True):
            parts = held_out.split(rows.class_count, 1), final.split(rows.class_count, 1)
            for margins, coefficients, baseline in zip(*parts, [None, *pooled], strict=True):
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
