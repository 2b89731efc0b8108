"""The candidates that move the planes without turning them.

Their loss is the squared distance from the margin, not the hinge. All classes then share one
factorisation for each fold, where each would need a QP of its own on hundreds of bumps.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .candidates import Candidate
from .features import bumps_at
from .members import Evidence, Member

JITTER = 1e-3  # keeps the coefficients of near landmarks small enough for float32
MODES = ("pure", "residual")


def fit_offsets(evidence: Evidence, candidates: Sequence[Candidate]) -> list[Member]:
    rows, folds, landmarks = evidence.rows, evidence.folds, evidence.gates.landmarks
    assert landmarks is not None
    bumps = torch.nn.functional.pad(evidence.features.bumps, (0, 1), value=1)
    penalty = torch.nn.functional.pad(bumps_at(landmarks, landmarks), (0, 1, 0, 1))
    penalty.diagonal().add_(JITTER)

    signs = 2 * rows.targets.double() - 1
    pooled = evidence.outputs.views[..., 0] @ evidence.pools[:, 1] * rows.per_class
    baselines = [
        {"pure": torch.zeros_like(signs), "residual": pooled.expand_as(signs)}[m] for m in MODES
    ]
    targets = torch.cat([signs - baseline for baseline in baselines], 1)
    moments = _moments(bumps, targets, rows.weight, folds.train)
    grams, pulls = moments.split([len(penalty), targets.shape[1]], 2)

    members, tests = [], [test.nonzero()[:, 0] for test in folds.test]
    for candidate in candidates:
        ridge = max(1 / (candidate.C * candidate.gate_strength**2), 1e-9 * float(rows.weight.sum()))
        solved = torch.cholesky_solve(pulls, torch.linalg.cholesky(grams + ridge * penalty))
        held_out = torch.zeros_like(targets)
        for test, coefficients in zip(tests, solved, strict=False):
            held_out[test] = bumps[test] @ coefficients
        parts = held_out.chunk(len(baselines), 1), solved[-1].chunk(len(baselines), 1), baselines
        for margins, final, baseline in zip(*parts, strict=True):
            planes = evidence.zero(rows.class_count)
            planes.w0[-len(landmarks) :] = final[:-1]
            planes.b.copy_(final[-1])
            members.append(Member(planes, margins, candidate=candidate, baseline=baseline))
    return members


def _moments(bumps: Tensor, targets: Tensor, weight: Tensor, train: Tensor) -> Tensor:
    """bumps' diag(weight) [bumps, targets] on each fold's training rows, and last on all rows."""
    both = torch.cat([bumps, targets], 1)

    def over(mask: Tensor) -> Tensor:
        part = both[mask]
        return (part[:, : bumps.shape[1]] * weight[mask, None]).mT @ part

    left_out = torch.stack([over(~mask) for mask in train])
    each_once = bool(((~train).sum(0) == 1).all())
    whole = left_out.sum(0) if each_once else over(weight > 0)
    return torch.cat([whole - left_out, whole[None]])
