"""The corrections that the blend chooses among. Each is a ridge regression on every fold."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..candidates import Candidate
from ..gates.features import SHARPNESS, Gates, squared_distances
from ..ridge import fit_ridge
from ..rows.folds import Folds
from .formula import CONFIDENCE, Inputs, Plain, Terms

MOST_DIRECTIONS = 16  # with more models, the gates weigh the main ways in which they differ
WEIGHTS_RIDGE = 4.0  # at C = 1 and strength 1
OFFSET_RIDGE = 1.0


@dataclass(frozen=True)
class Evidence:
    """All that a member is fitted on, in standard units."""

    inputs: Inputs
    targets: Tensor  # (N, K)
    steady: Tensor  # (N, K): the same as the members learn them
    weight: Tensor  # (N,): in the members' losses
    worth: Tensor  # (N,): as evidence, in independent rows
    folds: Folds
    plain: Plain
    plain_optimism: Tensor  # (K,): of its mean squared errors
    terms: Terms
    gates: Gates
    offset_rows: int  # of w0

    def zero(self) -> tuple[Tensor, Tensor]:
        """One target's W and w0, for a member to fill in."""
        gates, terms = self.inputs.features.gates.shape[1], self.inputs.terms.shape[2]
        zeros = self.weight.new_zeros
        return zeros(gates + CONFIDENCE, terms), zeros(self.offset_rows)


@dataclass(frozen=True)
class Member:
    """A correction to one target's plain stack."""

    candidate: Candidate
    held_out: Tensor  # (N,): from the fold that tests each row
    W: Tensor  # (F + 2, Z + 1)
    w0: Tensor  # (rows,)


def fit_weights(evidence: Evidence, target: int, candidates: Sequence[Candidate]) -> list[Member]:
    """Let one gate move weight between the models."""
    inputs, gate = evidence.inputs, candidates[0].features
    every_gate = torch.cat([inputs.features.gates, inputs.confidence[:, target]], 1)
    columns = evidence.gates.columns(gate)
    if gate == "confidence":
        columns += range(every_gate.shape[1] - CONFIDENCE, every_gate.shape[1])
    terms = inputs.terms[:, target]
    directions = _directions(terms, evidence.terms.gain[0, target])
    lifted = (every_gate[:, columns, None] * (terms @ directions)[:, None]).flatten(1)
    errors = evidence.steady[:, target, None] - inputs.plain[:, target, None]
    penalty = torch.eye(lifted.shape[1], dtype=lifted.dtype, device=lifted.device)
    ridges = [WEIGHTS_RIDGE * _ridge(candidate) for candidate in candidates]
    fits = fit_ridge(lifted, errors, evidence.weight, evidence.folds, penalty, ridges)

    members = []
    for candidate, (held_out, final) in zip(candidates, fits, strict=True):
        W, w0 = evidence.zero()
        W[columns], w0[0] = final[1:].reshape(len(columns), -1) @ directions.mT, final[0, 0]
        members.append(Member(candidate, held_out[:, 0], W, w0))
    return members


def fit_offsets(
    evidence: Evidence, targets: range, candidates: Sequence[Candidate]
) -> list[list[Member]]:
    """For each target and width of bump, a regressor of x that corrects the plain stack, and one
    that takes its place. The targets share the factorisations."""
    landmarks, distances = evidence.gates.landmarks, evidence.inputs.features.distances
    assert landmarks is not None and distances is not None
    chosen = slice(targets.start, targets.stop)
    values, plain = evidence.steady[:, chosen], evidence.inputs.plain[:, chosen]
    wanted, between = (
        torch.cat([values - plain, values], 1),
        squared_distances(landmarks, landmarks),
    )
    ridges = [OFFSET_RIDGE * _ridge(candidate) for candidate in candidates]

    members: list[list[Member]] = [[] for _ in targets]
    for width, sharpness in enumerate(SHARPNESS):
        bumps, penalty = distances.mul(-sharpness).exp_(), between.mul(-sharpness).exp_()
        fits = fit_ridge(bumps, wanted, evidence.weight, evidence.folds, penalty, ridges)
        for candidate, (held_out, final) in zip(candidates, fits, strict=True):
            for column, (correction, fitted) in enumerate(zip(held_out.mT, final.mT, strict=True)):
                replaces, index = divmod(column, len(targets))
                W, w0 = evidence.zero()
                w0[0], w0[1 + width :: len(SHARPNESS)] = fitted[0], fitted[1:]
                if replaces:
                    correction = correction - plain[:, index]
                    W[0, -1] = -1
                    w0[0] -= evidence.terms.centre[0, targets[index], -1]
                members[index].append(Member(candidate, correction, W, w0))
    return members


def _ridge(candidate: Candidate) -> float:
    return 1 / (candidate.C * candidate.gate_strength**2)


def _directions(terms: Tensor, gain: Tensor) -> Tensor:
    """Combinations (Z + 1, D) of the models' distances from the stack, of about the size of 1."""
    directions = gain.diag()[:, :-1]
    if directions.shape[1] <= MOST_DIRECTIONS:
        return directions
    scaled = terms @ directions
    variances, axes = torch.linalg.eigh(scaled.mT @ scaled / len(scaled))
    return directions @ (axes / variances.clamp_min(1).sqrt())[:, -MOST_DIRECTIONS:]
