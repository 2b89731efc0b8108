"""Fit one task: cross-validate the candidates, and blend them into one plane for each sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from . import blend as blending
from . import scale
from .blend import Likelihood, blend
from .candidates import Candidate
from .features import Gates
from .fit import Fit
from .folds import Folds
from .hinge import fit_hinge
from .members import Evidence, Member, learn_pools, plain_members
from .offsets import fit_offsets
from .planes import Outputs, Planes, weighted_sum
from .rows import Rows

ENOUGH_ROWS = 30  # a class with fewer is rare,
RARE_SHARE = 0.25  # unless it has this share of the weight of a typical class
OWN = {"none"}


def gather(
    x: Tensor | None, rows: Rows, folds: Folds, grid: Sequence[Candidate], seed: int
) -> tuple[Evidence, Tensor]:
    p = scale.probabilities(rows.logs, rows.exclusive_logs)
    unit, pools = scale.learn_unit(rows.logs, rows.class_count), learn_pools(rows, p)
    outputs = Outputs(
        scale.views(rows.logs, p, unit, rows.exclusive_logs),
        scale.pooled_logs(rows.logs, p, pools, rows.exclusive_logs),
    )
    gates, features = Gates.learn(x, rows, {candidate.features for candidate in grid}, seed)
    return Evidence(rows, folds, gates, features, outputs, pools), unit


def fit_members(
    evidence: Evidence, grid: Sequence[Candidate], advance: Callable[[int], Any]
) -> list[Member]:
    rows = evidence.rows
    members = plain_members(evidence) if rows.per_class else []
    for gate, group in groupby(grid, lambda candidate: candidate.features):
        candidates = list(group)
        if gate == "offset":
            members += fit_offsets(evidence, candidates) if rows.complete else []
        else:
            members += fit_hinge(evidence, candidates, shared=rows.per_class)
            if gate in OWN and rows.per_class and rows.complete and rows.class_count > 1:
                members += fit_hinge(evidence, candidates, shared=False)
        advance(len(candidates))
    return members


def search(
    x: Tensor | None,
    rows: Rows,
    folds: Folds,
    grid: Sequence[Candidate],
    seed: int,
    advance: Callable[[int], Any],
) -> tuple[Fit, dict[str, list[Any]]]:
    """The fit, and a table of the candidates. `advance` is told how many have just been fitted."""
    evidence, unit = gather(x, rows, folds, grid, seed)
    members = fit_members(evidence, grid, advance)
    rare = _rare_classes(rows)
    planes, shares = _blend(evidence, members, ~rare)
    fallback = None
    if rare.any():
        alike = [member for member in members if member.shared]
        fallback, _ = _blend(evidence, alike, None)
    fit = Fit(unit, evidence.pools[None], evidence.gates, planes, rare, fallback)
    return fit, _table(evidence, members, shares)


def _rare_classes(rows: Rows) -> Tensor:
    """Those that have too few rows for coefficients of their own to be trusted."""
    targets = rows.targets.double()
    count, weight = rows.total(targets), rows.total(targets * rows.weight[:, None])
    if rows.class_count == 1 or not rows.per_class:
        return torch.zeros_like(count, dtype=torch.bool)
    typical = weight.masked_fill(count == 0, torch.nan).nanmedian().nan_to_num(1)
    return (count < ENOUGH_ROWS) & (weight < RARE_SHARE * typical)


def _blend(
    evidence: Evidence, members: Sequence[Member], among: Tensor | None
) -> tuple[Planes, list[float]]:
    """Blend for the classes `among`, with an intercept for each; or for all classes alike."""
    rows = evidence.rows
    counts = rows.stands_for if among is None else rows.stands_for * among[rows.classes]
    used = evidence.folds.test.any(0)
    if rows.exclusive:
        used = used & (rows.targets & (counts > 0)).any(1)
    weight = rows.weight / rows.weight.mean()
    likelihood = Likelihood(rows.targets[used].double(), counts[used], weight[used], rows.exclusive)

    if not rows.exclusive:
        constant = replace(evidence.zero(), b=weight.new_ones(1))
        members = [*members, Member(constant, torch.ones_like(counts))]
    margins = torch.stack([member.held_out[used] for member in members])
    prior = weight.new_tensor(
        [member.prior if rows.per_class else 1 / len(members) for member in members]
    )
    bounded = torch.arange(len(members), device=weight.device) < len(members) - (not rows.exclusive)
    penalty = torch.where(bounded, blending.PULL, blending.CENTRED).double().diag()
    shares = blend(margins, likelihood, prior * bounded, penalty, bounded)

    own = rows.class_count if rows.complete and among is not None else 1
    zero = replace(evidence.zero(own), b=weight.new_zeros(rows.class_count))
    planes = weighted_sum(zero, [member.planes for member in members], shares.tolist())
    if among is not None and rows.class_count > 1:
        logits = torch.tensordot(shares, margins, 1)
        planes.b.add_(_intercepts(logits, likelihood, rows.classes[used], rows.class_count))
    return planes, shares.tolist()


def _intercepts(logits: Tensor, likelihood: Likelihood, classes: Tensor, count: int) -> Tensor:
    """A shift for each class, shrunk as far as chance explains the classes' misfit."""

    def by_class(shifts: Tensor) -> list[Tensor]:
        _, *slopes = likelihood.slopes(logits + shifts[classes])
        return [
            torch.zeros_like(shifts).index_add(0, classes.flatten(), s.flatten()) for s in slopes
        ]

    shifts = logits.new_zeros(count)
    first, second = by_class(shifts)
    variance = ((first.square() - second).sum() / (second.square().sum() + 1)).clamp(0, 4)
    damping = 0.7 if likelihood.exclusive else 1.0
    for _ in range(6 if variance > 0 else 0):
        shifts -= (damping * (variance * first + shifts) / (variance * second + 1)).clamp(-1, 1)
        first, second = by_class(shifts)
    return shifts


def _table(
    evidence: Evidence, members: Sequence[Member], shares: Sequence[float]
) -> dict[str, list[Any]]:
    rows = evidence.rows
    weight = rows.weight * evidence.folds.test.any(0)
    weight = weight / weight.sum().clamp_min(1e-300)
    best: dict[Candidate, list[float]] = {}
    for member, share in zip(members, shares, strict=False):
        if member.candidate is None:
            continue
        margins = member.held_out + member.baseline
        if rows.exclusive:
            rival = margins.masked_fill(rows.targets, -torch.inf).amax(1)
            lead = ((margins * rows.targets).sum(1) - rival)[:, None]
        else:
            lead = margins.where(rows.targets, -margins)
        counts = 1 if rows.exclusive else rows.stands_for / rows.stands_for.sum(1, keepdim=True)
        score = float(((lead > 0) * counts).double().sum(1) @ weight)
        hinge = float(((1 - lead).relu() * counts).sum(1) @ weight)
        before = best.get(member.candidate, [score, hinge, 0.0])
        best[member.candidate] = [max(score, before[0]), min(hinge, before[1]), before[2] + share]
    params = [vars(candidate) for candidate in best]
    table = {
        f"param_{name}": [each[name] for each in params] for name in ("gate", "gate_strength", "C")
    }
    names = "mean_test_score", "mean_test_hinge_loss", "blend_weight"
    return (
        table
        | {"params": params}
        | {name: [row[i] for row in best.values()] for i, name in enumerate(names)}
    )
