"""Fit the formula for classes: cross-validate the learners, and blend them into one plane for each
sample. The blend's log loss calibrates it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..assessment import Measures, gated_by, shares_of
from ..job import Advance, HeldOut, Job, Outcome
from ..linear.designs import Intercepts, SharedWeights
from ..rows.arrangement import Data
from ..rows.dependence import design_effect
from ..rows.folds import Folds
from ..rows.sampling import learning_rows
from ..search.blend import Blend, Objective, Prior, choose_half_life, cross_fit, fit_blend
from ..search.learners import Learner, search, stacked, weighted_sum
from ..search.selection import Library, gate_basis
from ..search.settings import Setting
from ..search.table import by_setting, tabulate
from . import shortlist
from .checks import like_probabilities
from .combiner import Choice, ClassFormula, with_rare
from .diagnostics import diagnose
from .hinge import fit_hinge
from .inputs import LOOSE, ClassInputs, plain_learners
from .logs import LogReader
from .measures import margin_scores, measure
from .offsets import fit_offsets
from .planes import ClassPlanes
from .raw_scores import RAW
from .stacking import fit_odds, fit_stacking

WIDEST_SHIFT = 4.0  # the most prior variance of the classes' intercepts
EXPLAINED_ROWS, EXPLAINED_ENTRIES = 512, 2**16  # the most from which the models' shares are taken


class Blended(NamedTuple):
    planes: ClassPlanes
    ungated: ClassPlanes | None
    weights: list[float]  # of the learners
    held_out: Tensor  # (N, T)


class ClassSearch:
    def __init__(self, data: Data, folds: Folds, job: Job) -> None:
        self.data, self.folds, self.job = data, folds, job
        self.reader = LogReader.learn(data, job.metadata, job.seed)
        classes = job.metadata.problem.classes if data.labels.ndim == 1 else data.labels.shape[1]
        self.rows = shortlist.read(data, self.reader, classes, job.seed)
        self.settings = job.grid.first(self.rows.x is not None, self.rows.complete)
        if job.grid.gate == "monotone" and not self.rows.per_class:
            raise ValueError(
                "gate='monotone' needs a column for each class from each model. Use "
                "gate_strength=0."
            )

    def run(self, advance: Advance) -> Outcome:
        job, rows, inputs = self.job, self.rows, self._inputs()
        learners = self._learners(inputs, advance)
        rare = shortlist.rare_classes(rows, all(source.out_of_fold for source in job.sources))
        common, alike = _blend(inputs, learners, ~rare), None
        held_out = common.held_out
        if rare.any():  # those classes get no coefficients of their own
            alike = _blend(inputs, [each for each in learners if _treats_alike(each)], None)
            held_out = with_rare(held_out, alike.held_out, rare[rows.classes], rows.exclusive)
        ungated = None
        if common.ungated is not None and inputs.features.fade is not None:
            ungated = Choice(common.ungated, alike and (alike.ungated or alike.planes))
        gated = Choice(common.planes, alike and alike.planes)
        parts = inputs.unit, inputs.pools[None], inputs.gates, rare, gated, ungated
        formula = ClassFormula(job.metadata, self.reader, *parts)

        results = by_setting(learners, common.weights)
        return Outcome(
            formula.tensors() | {"like_probabilities": self._like_probabilities()},
            tabulate(results, lambda margins: margin_scores(rows, self.folds, margins)),
            HeldOut(held_out, rows.targets.double(), rows.classes, rows.expansion),
            inputs.folds,
            *self._explain(formula, inputs),
            diagnose(inputs, learners, job) if rows.per_class else [],
            self._notes(),
        )

    def measure(self, held_out: HeldOut, weight: Tensor) -> Measures:
        return measure(self.rows, held_out, weight)

    def library(self) -> Library:
        inputs, classes = self._inputs(), self.rows.class_count
        columns = inputs.opinions.transforms.sum(3).permute(2, 1, 0)
        if self.rows.per_class:
            return Library(inputs.objective(), columns, gate_basis(inputs.gates, inputs.features))
        # Columns of no class have a weight for each class, which one mask for each stands for.
        masks = torch.eye(classes, dtype=columns.dtype, device=columns.device)[..., None]
        return Library(inputs.objective(), columns, masks)

    def _inputs(self) -> ClassInputs:
        job, wanted = self.job, {setting.features for setting in self.settings}
        inputs = ClassInputs.gather(
            self.rows, self.folds, wanted, job.seed, job.metadata.conventions
        )
        effect = design_effect(inputs.errors(), inputs.features.distances, self.folds)
        effective = self.rows.effective_weight / effect
        # The grid of C assumes that a weight of 1 is one independent row.
        weight = effective if job.grid.C == "auto" else self.rows.weight
        rows = replace(self.rows, effective_weight=effective, weight=weight)
        inputs = replace(inputs, rows=rows, design_effect=effect)
        if self.folds.time is None or not rows.per_class:
            return inputs
        folds = choose_half_life(inputs.objective(), *_design(inputs, plain_learners(inputs)))
        return replace(inputs, folds=folds)

    def _learners(self, inputs: ClassInputs, advance: Advance) -> list[Learner]:
        """Those without a gate come first."""

        def fit(settings: Sequence[Setting]) -> list[Learner]:
            return (fit_offsets if settings[0].features == "offset" else fit_hinge)(
                inputs, settings
            )

        def hinge_loss(margins: Tensor) -> float:
            return margin_scores(self.rows, self.folds, margins)["mean_test_hinge_loss"]

        learners = plain_learners(inputs) if self.rows.per_class else []
        if self.rows.per_class and self.job.grid.gate != "monotone":
            learners += fit_stacking(inputs) + fit_odds(inputs)
        if not self.rows.exclusive:  # a shift of all labels
            one = torch.ones_like(self.rows.expansion.mT)
            learners.append(Learner({"w0": one[:1, :1]}, one, LOOSE, signed=True))
        learners += search(self.settings, self.job.grid, fit, hinge_loss, advance)
        return sorted(learners, key=lambda learner: learner.gated)

    def _explain(self, formula: ClassFormula, inputs: ClassInputs) -> tuple[list[float], list[str]]:
        """Each model's share, and what moves its weight."""
        data, weight = self.data, self.rows.effective_weight
        count = min(EXPLAINED_ROWS, max(64, EXPLAINED_ENTRIES // data.scores[0].numel()))
        some = learning_rows(weight, self.job.seed, count)
        x = None if data.x is None else data.x[some]
        contributions = torch.mul(*formula.weights(x, data.scores[some].double(), None))
        if self.rows.exclusive:  # what a model adds to all classes alike moves nothing
            contributions = contributions - contributions.mean(1, keepdim=True)

        features, W = inputs.features.gates[some], formula.gated.planes.W.sum(-1)
        own = inputs.gates.columns("confidence")[1:]
        weights, by_confidence = (
            torch.tensordot(features[:, c], W[c], 1) for c in (slice(None), own)
        )
        return shares_of(contributions, weight[some]), gated_by(weights, by_confidence)

    def _like_probabilities(self) -> Tensor:
        """The share (Z,) of each model's scores that look like probabilities. It is never 0."""
        scores = self.data.scores[learning_rows(self.data.weight, self.job.seed)]
        alike = like_probabilities(scores, self.job.metadata.problem.softmax).sum(0).double()
        return (alike + 1) / ((~scores.isnan().any(2)).sum(0) + 1)

    def _notes(self) -> list[str]:
        metadata, recalibration = self.job.metadata, self.reader.of_scores.recalibration
        if recalibration is None:
            return []
        backwards = (recalibration.rises.sum(-1) < 0).flatten().tolist()
        raw = [
            name + " (backwards)" * is_backwards
            for name, kind, is_backwards in zip(
                metadata.quoted, metadata.kinds, backwards, strict=True
            )
            if kind == RAW
        ]
        return [f"Read as raw scores, on a scale learnt from the labels: {', '.join(raw)}."]


def _blend(inputs: ClassInputs, learners: list[Learner], among: Tensor | None) -> Blended:
    """Blend without the gates, and from there with them. It is for the classes marked in `among`,
    with an intercept for each, or with None for all alike."""
    objective, rows = inputs.objective(among).on_tested_rows(), inputs.rows
    ungated = [learner for learner in learners if not learner.gated]

    def finished(used: list[Learner], blend: Blend) -> tuple[ClassPlanes, Tensor]:
        planes = ClassPlanes(
            **weighted_sum(used, blend.weights[-1, :, None], inputs.zero(learners))
        )
        if among is None or rows.class_count == 1:
            return planes, blend.held_out
        shifts = _intercepts(replace(objective, offset=objective.offset + blend.held_out), inputs)
        planes.w0[0] += shifts.weights[-1]
        return planes, blend.held_out + shifts.held_out

    def first(used: list[Learner]) -> Blend:
        """The prior keeps it safe, unless time may have moved on from what the rows teach."""
        if inputs.folds.time is None:
            return cross_fit(objective, *_design(inputs, used))
        return fit_blend(objective, *_design(inputs, used))

    if any("W" in each.coefficients for each in ungated) and len(ungated) < len(learners):
        plain = first(ungated)
        blend = fit_blend(objective, *_design(inputs, learners), plain)
    else:
        plain, blend = None, first(learners)
    planes, held_out = finished(learners, blend)
    without_gates = None if plain is None else finished(ungated, plain)[0]
    return Blended(planes, without_gates, blend.weights[-1].tolist(), held_out.mT)


def _design(inputs: ClassInputs, learners: Sequence[Learner]) -> tuple[SharedWeights, Prior]:
    """Where the rows say nothing, the blend is the mean of the opinion pools and the mean of the
    QPs, in equal parts. With little evidence, averaging beats choosing."""
    kinds = Counter(each.prior for each in learners if each.prior)
    means = [
        each.prior / (kinds[each.prior] * len(kinds)) if each.prior else 0 for each in learners
    ]
    tensor = inputs.rows.weight.new_tensor
    return stacked(learners), Prior(tensor(means), tensor([each.precision for each in learners]))


def _intercepts(objective: Objective, inputs: ClassInputs) -> Blend:
    """A shift for each class, under a prior as wide as chance leaves of the classes' misfit."""
    design = Intercepts(inputs.rows.classes.mT, inputs.rows.class_count)
    slope, curvature = objective.loss.derivatives(objective.offset, objective.targets)
    first = design.adjoint(objective.weight * slope)
    second = design.adjoint(objective.weight * objective.loss.hessian_diagonal(curvature))
    # By chance alone the square of the first derivative would average the second.
    variance = (first.square() - second).sum() / (second.square().sum() + 1)
    if variance <= 0:
        return Blend(torch.zeros_like(first)[None], torch.zeros_like(slope))
    precision = (1 / variance.clamp_max(WIDEST_SHIFT)).expand_as(first)
    return cross_fit(objective, design, Prior(torch.zeros_like(first), precision), tolerance=0.01)


def _treats_alike(learner: Learner) -> bool:
    """Whether it has no coefficients for single classes."""
    return all(part.ndim == 1 or part.shape[1] == 1 for part in learner.coefficients.values())
