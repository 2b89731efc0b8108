"""Fit one task: the plain stack, the corrections on every fold, and their blend."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor

from ...report import Report
from ..candidates import Candidate, Grid
from ..gates.features import SHARPNESS, Gates
from ..gates.geometry import Clues
from ..job import Advance, HeldOut, Job, Outcome
from ..rows.arrangement import Data
from ..rows.dependence import rows_per_cluster
from ..rows.folds import Folds
from .formula import Plain, Planes, Stack, Terms, read
from .members import MOST_DIRECTIONS, Evidence, Member, fit_offsets, fit_weights
from .shares import LEAST_NOISE, fit_blend, fit_plain
from .units import Units, tame

TARGETS_AT_ONCE = 32  # whose members are held in memory
SHARE_PULL, TERM_PULL = 20.0, 5.0


def search(data: Data, folds: Folds, job: Job, advance: Advance) -> Outcome:
    predictions = data.scores.double().mT
    tamed = tame(data.labels, predictions)
    units = Units.learn(tamed, predictions, data.weight)
    outputs, targets = units.of_predictions(data.scores), units.of_targets(tamed)

    worth = data.weight / data.weight.mean()
    columns = zip(outputs.unbind(1), targets.unbind(1), strict=True)
    plain_fits = [fit_plain(*column, worth) for column in columns]
    shares = torch.stack([fit.shares for fit in plain_fits])[None]
    plain = Plain(shares[..., :-1], shares[..., -1])

    candidates = _candidates(job.grid, data.x is not None)
    evidence = _gather(data, folds, job, candidates, plain, outputs, targets)
    blends = _blend_each_target(evidence, candidates, advance)
    planes = Planes(
        torch.stack([blend.W for blend in blends], 1),
        torch.stack([blend.w0 for blend in blends], 1),
    )
    stack = Stack(units, plain, evidence.terms, evidence.gates, planes)

    values = evidence.inputs.plain + torch.stack([blend.held_out for blend in blends], 1)
    every_target = torch.arange(len(blends), device=values.device).expand_as(values)
    held_out = HeldOut(units.undo(values), every_target, folds.test.any(0))
    return Outcome(stack.tensors(), {}, held_out, Report(), [])


def _candidates(grid: Grid, has_x: bool) -> list[Candidate]:
    """A second ridge costs next to nothing, so every gate gets its bolder try."""
    found = []
    for candidate in grid.first(has_x, few_classes=True):
        bolder = candidate.features not in ("none", "offset", "paper")
        found += [candidate, grid.bolder(candidate)] if bolder else [candidate]
    return list(dict.fromkeys(found))


def _gather(
    data: Data,
    folds: Folds,
    job: Job,
    candidates: Sequence[Candidate],
    plain: Plain,
    outputs: Tensor,
    targets: Tensor,
) -> Evidence:
    stacked, worth = plain(outputs), data.weight / data.weight.mean()
    errors = targets - stacked
    terms = Terms.learn(outputs, stacked, worth @ errors.square() / len(worth) + LEAST_NOISE)

    wanted = {candidate.features for candidate in candidates} - {"confidence"}
    misses = (outputs - targets[..., None]).abs().mean(1)
    models = min(outputs.shape[2], MOST_DIRECTIONS)
    clues = Clues(data.weight, outputs[:, 0], targets, misses, models, stacked)
    gates = Gates.learn(data.x, clues, wanted, job.seed)
    features = gates.in_blocks(data.x, outputs[:, 0])

    worth = worth / rows_per_cluster(errors, features.distances, folds)
    # The grid of C assumes that a weight of 1 is one independent row.
    weight = worth if job.grid.C == "auto" else data.weight
    bumps = (
        len(SHARPNESS) * len(gates.landmarks)
        if "offset" in wanted and gates.landmarks is not None
        else 0
    )
    inputs = read(outputs, plain, terms, features)
    return Evidence(inputs, targets, weight, worth, folds, gates, terms, 1 + bumps)


@dataclass(frozen=True)
class Blend:
    W: Tensor
    w0: Tensor
    held_out: Tensor


def _blend_each_target(
    evidence: Evidence, candidates: Sequence[Candidate], advance: Advance
) -> list[Blend]:
    by_gate = {gate: list(group) for gate, group in groupby(candidates, lambda c: c.features)}
    offsets = by_gate.pop("offset", [])
    by_gate.pop("none", None)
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
    W, w0 = evidence.zero()
    terms, tested = evidence.inputs.terms[:, target], evidence.folds.test.any(0)
    if not members:
        return Blend(W, w0, torch.zeros_like(terms[:, 0]))
    errors = evidence.targets[:, target] - evidence.inputs.plain[:, target]
    held_out = torch.stack([member.held_out for member in members], 1)
    corrections = torch.cat([held_out, terms], 1)
    bounded = torch.arange(corrections.shape[1], device=terms.device) < len(members)
    pulls = torch.full_like(corrections[0], TERM_PULL * terms.shape[1]).masked_fill(
        bounded, SHARE_PULL
    )
    fit = fit_blend(corrections[tested], errors[tested], evidence.worth[tested], pulls, bounded)
    shares, W[0] = fit.shares.split([len(members), terms.shape[1]])
    W += torch.tensordot(shares, torch.stack([member.W for member in members]), 1)
    w0 += shares @ torch.stack([member.w0 for member in members])
    return Blend(W, w0, corrections @ fit.shares)
