"""Fit one task: cross-validate the candidates, and blend them into one plane for each sample."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from torch import Tensor

from .blend import blend
from .candidates import Candidate, Grid
from .dependence import rows_per_cluster
from .fit import Fit
from .folds import Folds
from .hinge import fit_hinge
from .members import Evidence, Member, plain_members
from .offsets import fit_crossed, fit_offsets
from .results import Table, held_out_scores, tabulate
from .rows import Rows

PROMISING = 0.97  # a gate gets a bolder try if it cuts the ungated hinge loss to this share


def search(
    x: Tensor | None,
    rows: Rows,
    folds: Folds,
    rare: Tensor,
    grid: Grid,
    seed: int,
    advance: Callable[[float], Any],
) -> tuple[Fit, Table]:
    """The fit, and a table of the candidates. The `rare` classes get no coefficients of their
    own. `advance` is told each share of the work done."""
    candidates = grid.first(x is not None, rows.complete)
    evidence = Evidence.gather(x, rows, folds, {each.features for each in candidates}, seed)
    worth = rows.worth / rows_per_cluster(evidence)
    # The grid of C assumes that a weight of 1 is one independent row.
    rows = replace(rows, worth=worth, weight=worth if grid.C == "auto" else rows.weight)
    evidence = replace(evidence, rows=rows)

    members = plain_members(evidence) + fit_crossed(evidence) if rows.per_class else []
    step = 1 / (len(candidates) + 1)
    for gate, group in groupby(candidates, lambda candidate: candidate.features):
        batch = list(group)
        members += (fit_offsets if gate == "offset" else fit_hinge)(evidence, batch)
        advance(step * len(batch))
    promising = _promising(evidence, members)
    if promising is not None and grid.bolder(promising) not in candidates:
        members += fit_hinge(evidence, [grid.bolder(promising)])
    advance(step)

    planes, shares = blend(evidence, members, ~rare)
    fallback = None
    if rare.any():
        fallback, _ = blend(evidence, [member for member in members if member.shared], None)
    fit = Fit(evidence.unit, evidence.pools[None], evidence.gates, planes, rare, fallback)
    return fit, tabulate(evidence, members, shares)


def _promising(evidence: Evidence, members: Sequence[Member]) -> Candidate | None:
    """The gate of least held-out hinge loss, unless it gains too little on having none."""
    losses = {
        member.candidate: held_out_scores(evidence, member.held_out).hinge_loss
        for member in members
        if member.candidate is not None and member.candidate.features not in ("offset", "paper")
    }
    gated = [candidate for candidate in losses if candidate.gate_strength]
    if not gated:
        return next(iter(losses), None)
    best = min(gated, key=losses.__getitem__)
    ungated = [loss for candidate, loss in losses.items() if not candidate.gate_strength]
    return best if not ungated or losses[best] < PROMISING * ungated[0] else None
