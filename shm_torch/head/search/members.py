"""What the blend chooses among, and the members that need no solve."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..candidates import Candidate
from ..formula import scale
from ..formula.planes import Outputs, Planes, count_crossed
from ..gates.features import Features, Gates
from ..gates.geometry import Clues
from ..rows.folds import Folds
from .shortlist import Rows

POOL_ROUNDS = 30
POOL_PRIOR = 2.0  # rows that each model is credited with before any is seen

# How hard the blend pulls a share to its prior. A member whose share sets the temperature, or
# whose margins a squared loss has shrunk, may need a large one.
FIRM, LOOSE = 3.0, 0.4


@dataclass(frozen=True)
class Evidence:
    """All that a member is fitted on."""

    rows: Rows
    folds: Folds
    seed: int
    unit: Tensor  # (1, 1, Z): of each model's log view
    pools: Tensor  # (Z, P): the weights of the pooled probabilities
    outputs: Outputs
    gates: Gates
    features: Features

    @classmethod
    def gather(
        cls, x: Tensor | None, rows: Rows, folds: Folds, wanted: set[str], seed: int
    ) -> "Evidence":
        p = scale.probabilities(rows.logs, rows.exclusive_logs)
        unit, pools = scale.learn_unit(rows.logs, rows.class_count), _learn_pools(rows, p)
        outputs = Outputs(
            scale.views(rows.logs, p, unit, rows.exclusive_logs),
            scale.pooled_logs(rows.logs, p, pools, rows.exclusive_logs),
        )
        gates = Gates.learn(x, _clues(rows, p), wanted, seed)
        features = gates.in_blocks(x, rows.confidence)
        return cls(rows, folds, seed, unit, pools, outputs, gates, features)

    @property
    def crossed(self) -> int:
        """`count_crossed`, as it will be for all classes and not just a shortlist."""
        return count_crossed(self.outputs) if self.rows.complete else 0

    def errors(self) -> Tensor:
        """Those (N, *) of the models' mean."""
        rows = self.rows
        errors = 2 * rows.targets.double() - 1
        if rows.per_class:
            errors = errors - self.outputs.views[..., 0].mean(2)
        # A shortlist's columns mean other classes in each row.
        return errors if rows.complete else (errors * rows.targets).sum(1, keepdim=True)

    def zero(self, weight_classes: int = 1, offset_shape: tuple[int, int] = (1, 1)) -> Planes:
        """Planes that give 0, for a member to fill in."""
        zeros = self.rows.weight.new_zeros
        W = zeros(self.features.gates.shape[1], weight_classes, *self.outputs.views.shape[2:])
        return Planes(W, zeros(offset_shape), zeros(self.pools.shape[1]))


@dataclass(frozen=True)
class Member:
    planes: Planes
    held_out: Tensor  # (N, T): margins from the fold that tests each row
    candidate: Candidate | None = None
    prior: float = 0.0  # the share at which its margins alone would be fair logits, if trusted
    pull: float = FIRM
    variants: int = 1  # how many members are much like it, each with its own chance to be lucky
    baseline: Tensor | None = None  # the margins that it adds to, if it is only a correction

    @property
    def margins(self) -> Tensor:
        """The held-out margins of a whole classifier."""
        return self.held_out if self.baseline is None else self.held_out + self.baseline

    @property
    def gated(self) -> bool:
        return self.candidate is not None and self.candidate.gate_strength > 0

    @property
    def of_x_alone(self) -> bool:
        offset = self.candidate is not None and self.candidate.features == "offset"
        return offset and self.baseline is None

    @property
    def shared(self) -> bool:
        """Whether it treats all classes alike."""
        return self.planes.W.shape[1] == self.planes.w0.shape[1] == 1


def _clues(rows: Rows, p: Tensor) -> Clues:
    targets = rows.targets.double()
    errors = (p - targets[..., None]).square().sum(1) if rows.per_class else None
    return Clues(
        rows.weight, rows.confidence, targets if rows.complete else None, errors, p.shape[2]
    )


def _learn_pools(rows: Rows, p: Tensor) -> Tensor:
    """Weights (Z, 2) for means of the probabilities: equal ones, and those of least log loss."""
    models = p.shape[2]
    equal = p.new_full((models,), 1 / models)
    if not rows.per_class:
        return torch.stack([equal, equal], 1)
    weight = rows.worth
    if rows.exclusive:
        right = (p * rows.targets[..., None]).sum(1)
    else:
        right = p.where(rows.targets[..., None], 1 - p).flatten(0, 1)
        weight = (weight[:, None] * rows.stands_for).flatten()
    right, best = right + scale.LEAST, equal
    for _ in range(POOL_ROUNDS):  # expectation-maximisation
        credit = best * ((weight / (right @ best)) @ right) + POOL_PRIOR
        best = credit / credit.sum()
    return torch.stack([equal, best], 1)


def plain_members(evidence: Evidence) -> list[Member]:
    """Each view of each model and each pooled log, so that the blend holds averaging and
    selection."""
    views, pooled = evidence.outputs
    members = []
    for model in range(views.shape[2]):
        for view in range(views.shape[3]):
            planes = evidence.zero()
            planes.W[0, 0, model, view] = 1
            members.append(Member(planes, views[:, :, model, view]))
    unit, count = scale.DEPTH / scale.VIEW_RANGE, pooled.shape[2]
    for pool in range(count):
        planes = evidence.zero()
        planes.shares[pool] = 1 / unit
        members.append(Member(planes, pooled[..., pool] / unit, prior=unit, pull=LOOSE))
    return members
