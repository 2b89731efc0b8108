"""Fit the formula for numbers: the plain stack, its corrections, their blend, and the level."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..assessment import Measures, gated_by, shares_of
from ..gates.features import Gates
from ..gates.geometry import Supervision
from ..job import Advance, HeldOut, Job, Outcome
from ..rows.arrangement import Data
from ..rows.dependence import design_effect
from ..rows.folds import Folds
from ..search.blend import Prior, fit_blend
from ..search.learners import Coefficients, search, stacked, weighted_sum
from ..search.selection import Library, gate_basis
from ..search.settings import Setting
from ..search.table import SettingResult, by_setting, tabulate
from .diagnostics import diagnose
from .formula import Deviations, NumberFormula, NumberInputs, NumberPlanes
from .learners import MOST_DIRECTIONS, Corrections
from .level import fit_level
from .measures import error_scores, measure
from .outliers import prediction_range
from .plain import PlainFit, fit_plain
from .rows import NumberRows

TARGETS_AT_ONCE = 32  # whose learners are held in memory


class Corrected(NamedTuple):
    """The blend of corrections for T targets, in each row's own unit."""

    coefficients: Coefficients
    held_out: Tensor  # (T, N)
    results: dict[Setting, SettingResult]


class NumberSearch:
    def __init__(self, data: Data, folds: Folds, job: Job) -> None:
        self.data, self.folds, self.job = data, folds, job
        self.rows = NumberRows.read(data, job.metadata, job.seed)
        self.x = self.rows.reader.gate_columns(data.x, self.rows.outputs)
        self.settings: list[Setting] = []
        # A second ridge costs next to nothing, so each gate gets its bolder try.
        for setting in job.grid.first(self.x is not None, few_classes=True):
            bolder = setting.features not in ("none", "offset", "paper")
            self.settings += dict.fromkeys(
                [setting, job.grid.bolder(setting) if bolder else setting]
            )

    def run(self, advance: Advance) -> Outcome:
        rows, metadata, outputs = self.rows, self.job.metadata, self.rows.outputs
        gated = any(setting.gate_strength for setting in self.settings)
        robust = rows.loss.degree != 2 or bool(metadata.flagged)
        plain = fit_plain(rows, self.folds, gated and robust and outputs.values.shape[2] > 2)
        corrections, effect = self._corrections(plain)
        inputs, folds = corrections.inputs, plain.folds
        parts = list(self._correct(corrections, effect, gated, advance))

        values = inputs.plain + outputs.unit * torch.cat([part.held_out for part in parts]).mT
        level = fit_level(rows, values, folds, effect)
        values = values + outputs.unit * level.held_out.mT
        units = rows.reader.units
        error = units.scale * rows.noise(rows.errors(values)).mT
        planes = _joined([part.coefficients for part in parts])
        planes.w0[0] += level.weights[-1]
        learnt = corrections.deviations, corrections.gates
        formula = NumberFormula(
            metadata, rows.reader, plain.start, plain.stack, *learnt, planes, error, plain.record
        )

        def scores(correction: Tensor) -> dict[str, float]:
            found = units.undo(inputs.plain + outputs.unit * correction.mT)
            return error_scores(self.data.labels - found, self.data.weight, folds)

        weights = formula.weights_for(inputs)
        by_x = formula.weights_for(inputs._replace(confidence=torch.zeros_like(inputs.confidence)))
        every_target = torch.arange(values.shape[1], device=values.device).expand_as(values)
        return Outcome(
            formula.tensors() | {"range": prediction_range(self.data.scores)},
            tabulate(self._results(parts), scores),
            HeldOut(units.undo(values), self.data.labels, every_target, torch.ones_like(values)),
            folds,
            shares_of(weights * outputs.values, self.data.weight),
            gated_by(weights, weights - by_x) if gated else ["nothing"] * weights.shape[2],
            diagnose(
                self.data.x,
                rows,
                self.data.weight / self.data.weight.mean() / effect,
                weights,
                self.job,
            ),
            [] if rows.reader.row_scale is None else ["Each row is weighed in its own units."],
        )

    def measure(self, held_out: HeldOut, weight: Tensor) -> Measures:
        return measure(self.rows, held_out, weight)

    def library(self) -> Library:
        plain = fit_plain(self.rows, self.folds, averaged=False)
        corrections, effect = self._corrections(plain)
        inputs, noise = corrections.inputs, corrections.noise
        objective = self.rows.objective(self.rows.errors(inputs.plain) / noise, self.folds, effect)
        # A stand-in is made of the whole library, most of which will be gone. So it counts as the
        # targets' mean, and only for the first model.
        values, gaps, unit = inputs.outputs.values, inputs.outputs.gaps, inputs.outputs.unit
        values = values if gaps is None else values.masked_fill(gaps, 0)
        distances = ((values - inputs.plain[..., None]) / unit[..., None]).permute(2, 1, 0)
        answered = None if gaps is None else ~gaps.permute(2, 1, 0)
        basis = gate_basis(corrections.gates, inputs.features)
        return Library(objective, distances / noise, basis, answered)

    def _corrections(self, plain: PlainFit) -> tuple[Corrections, float]:
        """What all corrections share, and the rows' design effect."""
        rows, job, outputs, folds = self.rows, self.job, self.rows.outputs, plain.folds
        held_out = folds.pick(plain.values.mT).mT
        errors = rows.errors(held_out)
        noise = rows.noise(errors)
        deviations = Deviations.learn(outputs, plain.values[-1], noise.mT)

        misses = (outputs.values - rows.targets[..., None]).abs() / outputs.unit[..., None]
        misses = (misses * deviations.gain[..., :-1]).mean(1)
        models, first = min(misses.shape[1], MOST_DIRECTIONS), outputs.values[:, 0]
        told = (rows.targets / outputs.unit)[:, : None if job.metadata.quantiles is None else 1]
        supervision = Supervision(self.data.weight, first, told, misses, models)
        wanted = {setting.features for setting in self.settings} - {"confidence"}
        gates = Gates.learn(self.x, supervision, wanted, job.seed)
        features = gates.in_blocks(self.x, first)

        effect = design_effect(errors.mT, features.distances, folds)
        conventions = job.metadata.conventions
        inputs = NumberInputs.of(outputs, held_out, deviations, self.x, features, conventions)
        # The grid of C assumes that a weight of 1 is one independent row.
        weight = rows.weight * (1 / effect if job.grid.C == "auto" else self.data.weight.mean())
        parts = (
            inputs,
            deviations,
            gates,
            folds,
            plain.values,
            plain.stack.weights[0],
            noise,
            weight,
        )
        return Corrections(rows, slice(None), *parts), effect

    def _correct(
        self, shared: Corrections, effect: float, gated: bool, advance: Advance
    ) -> Iterator[Corrected]:
        rows, problems, folds = self.rows, self.rows.problems(), shared.folds
        errors = rows.errors(shared.inputs.plain) / shared.noise
        for start in range(0, len(problems), TARGETS_AT_ONCE):
            batch = problems[start : start + TARGETS_AT_ONCE]
            own = slice(batch[0].start, batch[-1].stop)
            fit, share = replace(shared, own=own), len(batch) / len(problems)
            if not (gated and folds.tested.any()):
                advance(share)
                yield Corrected(fit.zero(), torch.zeros_like(errors[own]), {})
                continue
            learners = search(
                self.settings, self.job.grid, fit, None, partial(_part, advance, share)
            )
            learners += fit.signed_weights()
            precision = errors.new_tensor([learner.precision for learner in learners])
            weights, held_out = [], []
            for problem in batch:
                design = stacked(
                    learners, slice(problem.start - own.start, problem.stop - own.start)
                )
                design = replace(design, columns=design.columns / shared.noise[problem])
                objective = rows.objective(errors[problem], folds, effect).on_tested_rows()
                blend = fit_blend(objective, design, Prior(0 * precision, precision))
                weights.append(blend.weights[-1])
                held_out.append(blend.held_out * shared.noise[problem])
            each = torch.stack(weights, 1)
            results = by_setting(learners, (share * each.mean(1)).tolist())
            yield Corrected(weighted_sum(learners, each, fit.zero()), torch.cat(held_out), results)

    def _results(self, parts: list[Corrected]) -> dict[Setting, SettingResult]:
        """The setting of strength 0 is the plain stack, with the weight that the others leave."""
        results = {}
        for setting in self.settings:
            found = [
                part.results.get(setting, SettingResult(0 * part.held_out, 0.0)) for part in parts
            ]
            values, weights = zip(*found, strict=True)
            results[setting] = SettingResult(torch.cat(values), sum(weights))
        left = max(0.0, 1 - sum(each.weight for each in results.values()))
        return {s: r if s.gate_strength else r._replace(weight=left) for s, r in results.items()}


def _part(advance: Advance, share: float, done: float) -> None:
    advance(share * done)


def _joined(parts: list[Coefficients]) -> NumberPlanes:
    """The planes of all targets. What no target uses is left out, so as not to be evaluated."""
    joined = {}
    for name in parts[0]:
        length = max(len(part[name]) for part in parts)
        padded = [
            torch.cat([p[name], p[name].new_zeros(length - len(p[name]), *p[name].shape[1:])])
            for p in parts
        ]
        joined[name] = torch.cat(padded, 1)
    return NumberPlanes(**{n: part for n, part in joined.items() if n in ("W", "w0") or part.any()})
