"""Fit one task: cross-validate the candidates, and blend them into one plane for each sample."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

from ..candidates import Candidate, Grid
from ..formula.combiner import Choice, Combiner, with_rare
from ..formula.scale import Reading
from ..job import Advance, HeldOut, Job, Outcome
from ..rows.arrangement import Data
from ..rows.dependence import rows_per_cluster
from ..rows.folds import Folds
from . import shortlist
from .blend import blend, losses
from .hinge import fit_hinge
from .members import Evidence, Member, plain_members
from .offsets import fit_offsets
from .results import held_out_scores, tabulate
from .review import review
from .stacking import fit_odds, fit_stacking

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

    common, alike = blend(evidence, members, ~rare), None
    if rare.any():  # those classes get no coefficients of their own
        alike = blend(evidence, [member for member in members if member.shared], None)
    ungated = None
    if common.ungated is not None and evidence.features.trust is not None:
        ungated = Choice(common.ungated, alike and (alike.ungated or alike.final.planes))
    combiner = Combiner(
        reading,
        form.exclusive_logs,
        evidence.unit,
        evidence.pools[None],
        evidence.gates,
        rare,
        Choice(common.final.planes, alike and alike.final.planes),
        ungated,
    )
    blended = common.final
    if alike is not None:
        logits = blended.held_out, alike.final.held_out
        values = with_rare(*logits, rare[rows.classes], rows.exclusive)
        blended = blended._replace(held_out=values, losses=losses(rows, values))
    table = tabulate(evidence, members, blended.shares)
    found = review(data, evidence, members, blended, combiner, table, job)
    held_out = HeldOut(blended.held_out, rows.classes, folds.test.any(0))
    return Outcome(combiner.tensors(), table, held_out, found.report(), list(found.doubts))


def _in_independent_rows(evidence: Evidence, grid: Grid) -> Evidence:
    rows, distances = evidence.rows, evidence.features.distances
    worth = rows.worth / rows_per_cluster(evidence.errors(), distances, evidence.folds)
    # The grid of C assumes that a weight of 1 is one independent row.
    weight = worth if grid.C == "auto" else rows.weight
    return replace(evidence, rows=replace(rows, worth=worth, weight=weight))


def _fit_members(
    evidence: Evidence, candidates: Sequence[Candidate], grid: Grid, advance: Advance
) -> list[Member]:
    per_class, monotone = evidence.rows.per_class, grid.gate == "monotone"
    if monotone and not per_class:
        raise ValueError(
            "gate='monotone' needs a column for each class from each model. Use gate_strength=0."
        )
    members = plain_members(evidence) if per_class else []
    members += fit_stacking(evidence) + fit_odds(evidence) if per_class and not monotone else []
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
