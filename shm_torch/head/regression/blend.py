"""Weigh each target's corrections by their held-out values."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor

from ..candidates import Candidate
from ..job import Advance
from .members import Evidence, Member, fit_offsets, fit_weights
from .shares import fit_corrections

TARGETS_AT_ONCE = 32  # whose members are held in memory

# How hard a share is pulled to 0, as 1 / the variance that it is believed to have.
MEMBER_PULL = 20.0
TERM_PULL = 5.0  # times the number of terms


@dataclass(frozen=True)
class Blend:
    """One target's correction, in standard units."""

    W: Tensor  # (F + 2, Z + 1)
    w0: Tensor  # (rows,)
    held_out: Tensor  # (N,)
    optimism: float  # of its mean squared error
    shares: dict[Candidate, float]
    losses: dict[Candidate, float]  # the mean squared error under the mean of each one's members


def blend_each_target(
    evidence: Evidence, candidates: Sequence[Candidate], advance: Advance
) -> list[Blend]:
    gated = [candidate for candidate in candidates if candidate.gate_strength]
    by_gate = {gate: list(group) for gate, group in groupby(gated, lambda each: each.gate)}
    offsets = by_gate.pop("offset", [])
    count, blends = evidence.targets.shape[1], []
    for start in range(0, count, TARGETS_AT_ONCE):
        targets = range(start, min(start + TARGETS_AT_ONCE, count))
        found = fit_offsets(evidence, targets, offsets) if offsets else [[] for _ in targets]
        for target, members in zip(targets, found, strict=True):
            for group in by_gate.values():
                members += fit_weights(evidence, target, group)
            blends.append(_blend(evidence, target, members))
            advance(1 / count)
    return blends


def _blend(evidence: Evidence, target: int, members: Sequence[Member]) -> Blend:
    """The members' shares are >= 0. Beside them the models are weighed anew, with either sign, so
    the blend holds unconstrained stacking too."""
    W, w0 = evidence.zero()
    terms, tested = evidence.inputs.terms[:, target], evidence.folds.test.any(0)
    if not (members and tested.any()):
        return Blend(W, w0, torch.zeros_like(terms[:, 0]), 0.0, {}, {})
    errors = evidence.targets[:, target] - evidence.inputs.plain[:, target]
    errors, worth = errors[tested], evidence.worth[tested]
    corrections = torch.cat([torch.stack([member.held_out for member in members], 1), terms], 1)
    bounded = torch.arange(corrections.shape[1], device=terms.device) < len(members)
    pulls = torch.full_like(corrections[0], TERM_PULL * terms.shape[1])
    pulls = pulls.masked_fill(bounded, MEMBER_PULL)
    fit = fit_corrections(corrections[tested], errors, worth, pulls, bounded)

    shares, W[0] = fit.shares.split([len(members), terms.shape[1]])
    W += torch.tensordot(shares, torch.stack([member.W for member in members]), 1)
    w0 += shares @ torch.stack([member.w0 for member in members])

    candidates = list(dict.fromkeys(member.candidate for member in members))
    owns = W.new_tensor([[each.candidate == one for one in candidates] for each in members])
    left = errors[:, None] - corrections[tested, : len(members)] @ (owns / owns.sum(0))
    own_shares, losses = (shares @ owns).tolist(), (worth @ left.square() / worth.sum()).tolist()
    return Blend(
        W,
        w0,
        corrections @ fit.shares,
        fit.optimism,
        dict(zip(candidates, own_shares, strict=True)),
        dict(zip(candidates, losses, strict=True)),
    )
