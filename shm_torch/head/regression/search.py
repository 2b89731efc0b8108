"""Fit one task: the plain stack, the corrections on every fold, and their blend."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..candidates import Candidate, Grid
from ..gates.features import SHARPNESS, Gates
from ..gates.geometry import Clues
from ..job import Advance, HeldOut, Job, Outcome
from ..rows.arrangement import Data
from ..rows.dependence import rows_per_cluster
from ..rows.folds import Folds
from .bends import fit_bends
from .blend import blend_each_target
from .formula import Plain, Planes, Stack, Terms, read
from .members import MOST_DIRECTIONS, Evidence
from .results import assess
from .shares import LEAST_NOISE, fit_plain
from .units import Units, steady, tame

LEAST_SAY = 0.05  # in the metric, of a model that the plain stack leaves out


def search(data: Data, folds: Folds, job: Job, advance: Advance) -> Outcome:
    predictions = data.scores.double().mT
    tamed = tame(data.labels, predictions)
    units = Units.learn(tamed, predictions, data.weight)
    outputs, targets = units.of_predictions(data.scores), units.of_targets(tamed)

    candidates = _candidates(job.grid, data.x is not None)
    evidence = _gather(data, outputs, targets, folds, candidates, job)
    blends = blend_each_target(evidence, candidates, advance)
    W, w0 = (torch.stack(each, 1) for each in zip(*((b.W, b.w0) for b in blends), strict=True))
    values = evidence.inputs.plain + torch.stack([blend.held_out for blend in blends], 1)
    gates, rises = evidence.gates, None
    has_offset = evidence.offset_rows > 1 and bool(folds.test.any())
    if has_offset and data.x is not None and gates.geometry is not None:
        bends = fit_bends(data.x, gates.geometry, evidence, steady(targets, values) - values)
        rises, values = bends.rises, values + bends.held_out
        w0[0] += bends.start
    error = units.scale * _noise(targets - values, data.weight).sqrt()
    stack = Stack(units, evidence.plain, evidence.terms, gates, Planes(W, w0), error, rises)

    every_target = torch.arange(len(blends), device=values.device).expand_as(values)
    held_out = HeldOut(units.undo(values), every_target, folds.test.any(0))
    found = assess(data, evidence, stack, candidates, blends, values, job)
    report = found.report()
    if wild := int((tamed != data.labels).any(1).sum()):
        report = report.with_notes(
            f"Rows whose target is far from the others and from all predictions: {wild:,}. The fit "
            "drew those targets in, but the figures here count them as they are."
        )
    return Outcome(stack.tensors(), found.table, held_out, report, list(found.doubts))


def _candidates(grid: Grid, has_x: bool) -> list[Candidate]:
    """A second ridge costs next to nothing, so every gate gets its bolder try."""
    found = []
    for candidate in grid.first(has_x, few_classes=True):
        bolder = candidate.features not in ("none", "offset", "paper")
        found += [candidate, grid.bolder(candidate)] if bolder else [candidate]
    return list(dict.fromkeys(found))


def _gather(
    data: Data,
    outputs: Tensor,
    targets: Tensor,
    folds: Folds,
    candidates: Sequence[Candidate],
    job: Job,
) -> Evidence:
    """Fit what all members share: the plain stack and the gates."""
    worth = data.weight / data.weight.mean()
    columns = zip(outputs.unbind(1), targets.unbind(1), strict=True)
    fits = [fit_plain(*column, worth) for column in columns]
    shares = torch.stack([fit.shares for fit in fits])[None]
    plain = Plain(shares[..., :-1], shares[..., -1])
    stacked = plain(outputs)
    steadied = steady(targets, stacked)
    noise = _noise(steadied - stacked, worth)
    terms = Terms.learn(outputs, stacked, noise)

    wanted = {candidate.features for candidate in candidates} - {"confidence"}
    misses = ((outputs - steadied[..., None]).abs() * terms.gain[..., :-1]).mean(1)
    models = min(outputs.shape[2], MOST_DIRECTIONS)
    say = (plain.weights + LEAST_SAY) * terms.gain[..., :-1] * noise.sqrt()[..., None]
    clues = Clues(data.weight, outputs[:, 0], steadied, misses, models, (say * outputs).flatten(1))
    gates = Gates.learn(data.x, clues, wanted, job.seed)
    features = gates.in_blocks(data.x, outputs[:, 0])

    cluster = rows_per_cluster(targets - stacked, features.distances, folds)
    landmarks = gates.landmarks if "offset" in wanted else None
    return Evidence(
        inputs=read(outputs, plain, terms, features),
        targets=targets,
        steady=steadied,
        # The grid of C assumes that a weight of 1 is one independent row.
        weight=worth / cluster if job.grid.C == "auto" else data.weight,
        worth=worth / cluster,
        folds=folds,
        plain=plain,
        plain_optimism=cluster * worth.new_tensor([fit.optimism for fit in fits]),
        terms=terms,
        gates=gates,
        offset_rows=1 if landmarks is None else 1 + len(SHARPNESS) * len(landmarks),
    )


def _noise(errors: Tensor, weight: Tensor) -> Tensor:
    """The mean square (1, K) of errors (N, K)."""
    return weight[None] @ errors.square() / weight.sum() + LEAST_NOISE
