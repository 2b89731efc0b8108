"""Fit one task: cross-validate the candidates, and blend them into one plane for each sample."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

from ...report import Report
from ..candidates import Candidate, Grid
from ..formula.combiner import Combiner
from ..formula.scale import Reading
from ..job import Advance, HeldOut, Job, Outcome
from ..rows.arrangement import Data
from ..rows.dependence import rows_per_cluster
from ..rows.folds import Folds
from . import shortlist
from .blend import blend
from .hinge import fit_hinge
from .members import Evidence, Member, plain_members
from .offsets import fit_crossed, fit_offsets
from .results import held_out_scores, tabulate

PROMISING = 0.97  # a gate gets a bolder try if it cuts the ungated hinge loss to this share


def search(data: Data, folds: Folds, job: Job, advance: Advance) -> Outcome:
    form = job.facts.form
    reading = Reading.learn(data.scores, job.facts.kinds, form.softmax)
    classes = form.classes if data.labels.ndim == 1 else data.labels.shape[1]
    rows = shortlist.read(data, reading, classes, job.seed)
    rare = shortlist.rare_classes(rows, all(source.out_of_fold for source in job.sources))

    candidates = job.grid.first(data.x is not None, rows.complete)
    evidence = Evidence.gather(data.x, rows, folds, {c.features for c in candidates}, job.seed)
    evidence = _in_independent_rows(evidence, job.grid)
    members = _fit_members(evidence, candidates, job.grid, advance)

    blended = blend(evidence, members, ~rare)
    fallback = None
    if rare.any():  # those classes get no coefficients of their own
        fallback = blend(evidence, [member for member in members if member.shared], None).planes
    pools, gates = evidence.pools[None], evidence.gates
    combiner = Combiner(
        reading, form.exclusive_logs, evidence.unit, pools, gates, blended.planes, rare, fallback
    )
    held_out = HeldOut(blended.held_out, rows.classes, folds.test.any(0))
    table = tabulate(evidence, members, blended.shares)
    return Outcome(combiner.tensors(), table, held_out, Report(), [])


def _in_independent_rows(evidence: Evidence, grid: Grid) -> Evidence:
    rows, distances = evidence.rows, evidence.features.distances
    worth = rows.worth / rows_per_cluster(evidence.errors(), distances, evidence.folds)
    # The grid of C assumes that a weight of 1 is one independent row.
    weight = worth if grid.C == "auto" else rows.weight
    return replace(evidence, rows=replace(rows, worth=worth, weight=weight))


def _fit_members(
    evidence: Evidence, candidates: Sequence[Candidate], grid: Grid, advance: Advance
) -> list[Member]:
    members = plain_members(evidence) + fit_crossed(evidence) if evidence.rows.per_class else []
    step = 1 / (len(candidates) + 1)
    for gate, group in groupby(candidates, lambda candidate: candidate.features):
        batch = list(group)
        members += (fit_offsets if gate == "offset" else fit_hinge)(evidence, batch)
        advance(step * len(batch))
    promising = _promising(evidence, members)
    if promising is not None and grid.bolder(promising) not in candidates:
        members += fit_hinge(evidence, [grid.bolder(promising)])
    advance(step)
    return members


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
