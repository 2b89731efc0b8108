"""What the blend chooses among, and the members that need no solve."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from . import scale
from .candidates import Candidate
from .features import Features, Gates
from .folds import Folds
from .planes import Outputs, Planes
from .rows import Rows

POOL_ROUNDS = 30
POOL_PRIOR = 2.0  # rows that each model is credited with before any is seen


@dataclass(frozen=True)
class Evidence:
    """All that a member is fitted on."""

    rows: Rows
    folds: Folds
    gates: Gates
    features: Features
    outputs: Outputs
    pools: Tensor  # (Z, P)

    def zero(self, classes: int = 1) -> Planes:
        """Planes that give 0, with coefficients for so many classes."""
        gates, bumps = (part.shape[1] for part in self.features)
        zeros = self.rows.weight.new_zeros
        W = zeros(gates, classes, *self.outputs.views.shape[2:])
        return Planes(W, zeros(gates + bumps, classes), zeros(classes), zeros(self.pools.shape[1]))


@dataclass(frozen=True)
class Member:
    planes: Planes
    held_out: Tensor  # (N, T): margins from the fold that tests each row
    prior: float = 0.0  # its share in the blend where the rows say nothing
    candidate: Candidate | None = None
    baseline: Tensor | float = 0.0  # the margins that it adds to, if it is only a correction

    @property
    def shared(self) -> bool:
        """Whether it treats all classes alike."""
        return len(self.planes.b) == 1


def learn_pools(rows: Rows, p: Tensor) -> Tensor:
    """Weights (Z, 2) for means of the probabilities: equal ones, and those of least log loss."""
    models = p.shape[2]
    equal = p.new_full((models,), 1 / models)
    if not rows.per_class:
        return torch.stack([equal, equal], 1)
    weight = rows.weight / rows.weight.mean()
    if rows.exclusive:
        right = (p * rows.targets[..., None]).sum(1)
    else:
        right = p.where(rows.targets[..., None], 1 - p).flatten(0, 1)
        weight = (weight[:, None] * rows.stands_for).flatten()
    right, best = right + 1e-6, equal
    for _ in range(POOL_ROUNDS):  # expectation-maximisation
        credit = best * ((weight / (right @ best)) @ right) + POOL_PRIOR
        best = credit / credit.sum()
    return torch.stack([equal, best], 1)


def plain_members(evidence: Evidence) -> list[Member]:
    """Each view of each model and each pooled log, so that the blend holds averaging, selection and
    plain stacking."""
    views, pooled = evidence.outputs
    members = []
    for model in range(views.shape[2]):
        for view in range(views.shape[3]):
            planes = evidence.zero()
            planes.W[0, 0, model, view] = 1
            members.append(Member(planes, views[:, :, model, view]))
    unit = scale.DEPTH / scale.VIEW_RANGE
    for pool, shares in enumerate(
        torch.eye(pooled.shape[2], dtype=pooled.dtype, device=pooled.device)
    ):
        planes = replace(evidence.zero(), shares=shares / unit)
        members.append(Member(planes, pooled[..., pool] / unit, prior=unit / pooled.shape[2]))
    return members
