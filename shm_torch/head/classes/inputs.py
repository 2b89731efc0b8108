"""What the learners of classes are fitted on, and those that need no fit."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..gates.features import Features, Gates
from ..gates.geometry import Supervision
from ..metadata import Conventions
from ..rows.folds import Folds
from ..search.blend import Objective
from ..search.learners import Coefficients, Learner
from . import scale
from .planes import Opinions
from .shortlist import Shortlist

POOL_ROUNDS = 30
POOL_PRIOR = 2.0  # rows that each model is credited with before any is seen
MANY_MODELS, DIRECTIONS = 32, 16  # of more models, the gates weigh so many principal directions
RULED_OUT = -1e4  # as a logit

# Prior precisions of a learner's weight in the blend. A learner whose weight sets the temperature,
# or whose margins a squared loss has shrunk, may need a large one.
FIRM, LOOSE = 3.0, 0.4


@dataclass(frozen=True)
class ClassInputs:
    rows: Shortlist
    folds: Folds
    seed: int
    conventions: Conventions
    unit: Tensor  # (1, 1, Z): of each model's log transform
    pools: Tensor  # (Z, P): the models' weights in the opinion pools
    opinions: Opinions
    gates: Gates
    features: Features
    design_effect: float = 1.0

    @classmethod
    def gather(
        cls, rows: Shortlist, folds: Folds, wanted: set[str], seed: int, conventions: Conventions
    ) -> "ClassInputs":
        logs, exclusive = rows.logs, rows.exclusive_logs
        p = scale.probabilities(logs, exclusive)
        unit = scale.learn_unit(logs, rows.class_count, conventions)
        pools = _learn_pools(rows, p, conventions)
        opinions = Opinions(
            scale.transforms(logs, p, unit, exclusive, conventions),
            scale.pooled_logs(logs, p, pools, exclusive, conventions),
            rows.flags,
        )
        gates = Gates.learn(rows.x, _supervision(rows, p), wanted, seed)
        features = gates.in_blocks(rows.x, rows.confidence)
        return cls(rows, folds, seed, conventions, unit, pools, opinions, gates, features)

    @property
    def crossed(self) -> int:
        """`count_crossed`, as it will be for all classes and not just a shortlist."""
        return self.opinions.count_crossed(self.conventions) if self.rows.complete else 0

    @cached_property
    def model_directions(self) -> Tensor | None:
        """The principal directions (Z, D) of a large library's outputs."""
        outputs = self.opinions.transforms.sum(3)
        if outputs.shape[2] <= MANY_MODELS:
            return None
        flat = (outputs - outputs.mean((0, 1))).flatten(0, 1)
        return torch.linalg.eigh(flat.mT @ flat).eigenvectors[:, -DIRECTIONS:]

    def errors(self) -> Tensor:
        """Those (N, *) of the models' mean."""
        rows = self.rows
        errors = 2 * rows.targets.double() - 1
        if rows.per_class:
            errors = errors - self.opinions.transforms[..., 0].mean(2)
        # A shortlist's columns mean other classes in each row.
        return errors if rows.complete else (errors * rows.targets).sum(1, keepdim=True)

    def objective(self, among: Tensor | None = None) -> Objective:
        """The log loss over all classes, or over those (K,) marked in `among`."""
        rows = self.rows
        counts = (rows.expansion if among is None else rows.expansion * among[rows.classes]).mT
        targets = (rows.targets.mT & (counts > 0)).double().contiguous()
        if rows.exclusive:
            offset, weight = counts.log().clamp_min(RULED_OUT), targets.sum(0, keepdim=True)
        else:
            offset, weight = torch.zeros_like(counts), counts
        weight = (weight * rows.effective_weight).contiguous()
        parts = targets, offset.contiguous(), weight, self.folds, self.design_effect
        return Objective(rows.loss, *parts, self._rarer_rows())

    def _rarer_rows(self) -> Tensor:
        """Those outside the commonest class. Weights may raise a class, but add no rows to it."""
        rows, weight = self.rows, self.rows.effective_weight.mean()
        total, each = weight * len(rows.weight), weight * rows.total(rows.targets * rows.expansion)
        return total - each.max() if rows.exclusive else each.minimum(total - each).relu().sum()

    def zero(self, learners: list[Learner]) -> Coefficients:
        """Coefficients that give 0, with room for those of the learners."""
        zeros, classes = self.rows.weight.new_zeros, self.rows.class_count
        own = [each.coefficients["W"].shape[1] for each in learners if "W" in each.coefficients]
        W = zeros(self.features.gates.shape[1], max(own), *self.opinions.transforms.shape[2:])
        zero = {"W": W, "w0": zeros(1, classes), "pools": zeros(self.pools.shape[1])}
        flags = self.opinions.flags
        return zero if flags is None else zero | {"silence": zeros(flags.shape[1], classes)}


def _supervision(rows: Shortlist, p: Tensor) -> Supervision:
    targets, models = rows.targets.double(), p.shape[2]
    errors = (p - targets[..., None]).square().sum(1) if rows.per_class else None
    weighed = models if models <= MANY_MODELS else DIRECTIONS
    return Supervision(
        rows.weight, rows.confidence, targets if rows.complete else None, errors, weighed
    )


def _learn_pools(rows: Shortlist, p: Tensor, conventions: Conventions) -> Tensor:
    """Weights (Z, 2) for the opinion pools: equal ones, and those of least log loss."""
    answers = rows.answered.any(0).double() + 1e-300
    equal = answers / answers.sum()
    if not rows.per_class:
        return torch.stack([equal, equal], 1)
    weight = rows.effective_weight
    if rows.exclusive:
        right = (p * rows.targets[..., None]).sum(1)
    else:
        right = p.where(rows.targets[..., None], 1 - p).flatten(0, 1)
        weight = (weight[:, None] * rows.expansion).flatten()
    right, best = right + conventions.least_probability, equal
    for _ in range(POOL_ROUNDS):  # expectation-maximisation
        credit = best * ((weight / (right @ best)) @ right) + POOL_PRIOR * answers
        best = credit / credit.sum()
    return torch.stack([equal, best], 1)


def plain_learners(inputs: ClassInputs) -> list[Learner]:
    """Each transform of each model and each opinion pool, so that the blend holds averaging and
    selection."""
    transforms, pooled, flags = inputs.opinions
    columns = transforms.flatten(2).permute(2, 1, 0)
    picks = torch.eye(len(columns), dtype=columns.dtype, device=columns.device)
    picks = picks.view(len(columns), 1, 1, -1, 2)
    learners = [Learner({"W": W}, values, FIRM) for W, values in zip(picks, columns, strict=True)]

    unit = inputs.conventions.log_depth / inputs.conventions.log_range
    picks = torch.eye(pooled.shape[2], dtype=columns.dtype, device=columns.device) / unit
    for pick in picks:
        learners.append(Learner({"pools": pick}, (pooled @ pick).mT, LOOSE, prior=unit))

    if flags is not None:  # answers add up as evidence, where a pool would dilute them
        answered = inputs.rows.answered.double()
        each = answered.amax(0) / answered.sum(1).mean().clamp_min(1).sqrt()
        votes, W = transforms[..., 0] @ each, torch.stack([each, 0 * each], 1)[None, None]
        centre = votes.mean(0, keepdim=True) if inputs.rows.complete else votes.new_zeros(1, 1)
        learners.append(Learner({"W": W, "w0": -centre}, (votes - centre).mT, LOOSE))
    return learners
