"""Fit the plain stack on every fold: weights >= 0 for the models and their robust averages, and an
intercept. With little evidence it stays the mean, or under a robust loss a robust average."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..linear.designs import SharedWeights
from ..rows.folds import Folds
from ..search.blend import Objective, Prior, choose_half_life, fit_blend
from ..statistics import effective_count
from .averages import TrackRecord, average_weights
from .formula import PlainStack, track_record
from .level import SURE_BIAS, fit_level
from .rows import NumberRows

# The prior's weights of the median, the trimmed mean and the weighted mean. Skill often does not
# last, so a point hedges among all three. Forecast hubs' quantiles are too often wild for a mean.
UNDER_SQUARES, UNDER_ROBUST, FOR_QUANTILES = (0, 0, 1), (0.25, 0.15, 0.6), (0, 1, 0)

# Prior precisions.
WEIGHT_PRECISION = 10.0  # of a model's weight
INTERCEPT_PRECISION = 30.0  # in units of the errors, unless a model's bias shows that it is larger


class PlainFit(NamedTuple):
    start: PlainStack  # its prior
    stack: PlainStack
    record: TrackRecord | None
    folds: Folds  # with the half-life that it chose
    values: Tensor  # (F + 1, N, K): of each fold's fit, and last of the final one


def fit_plain(rows: NumberRows, folds: Folds, averaged: bool) -> PlainFit:
    outputs, metadata = rows.outputs, rows.metadata
    models, counted = outputs.values.shape[2], outputs.counted()
    mean = (outputs.values * counted).sum(2, keepdim=True) / counted.sum(2, keepdim=True)
    rivals = torch.cat([outputs.values, mean, torch.zeros_like(mean)], 2).movedim(2, 0)
    errors = rows.errors(rivals)
    biases = rows.loss.best_constant(errors, rows.weight)
    noise = rows.noise(errors - biases).amin(0)

    predictors, record, relative = outputs.values, None, None
    if averaged:
        weight = folds.with_final * rows.weight / (outputs.unit**rows.loss.degree).mean(1)
        records = track_record(outputs, rows.targets, noise.mT, weight, metadata)
        record = TrackRecord(records.excess[-1], records.reference[-1], records.variance[-1])
        relative = records.relative_losses(rows.loss)  # (F + 1, 1, K or 1, Z)
        of_rows = folds.pick(relative[:, 0, ..., None].expand(-1, -1, -1, len(rows.weight)))
        each = average_weights(
            outputs.values, counted, of_rows.movedim(-1, 0), metadata.conventions
        )
        predictors = torch.cat([predictors, (each * outputs.values[..., None]).sum(2)], 2)

    prior = _prior_weights(rows, averaged)
    posed = [
        _Posed.of(rows, folds, own, predictors[:, own], prior, noise[own], biases[:models, own])
        for own in rows.problems()
    ]
    folds = choose_half_life(*posed[0][:3])
    weights, intercepts, values = [], [], []
    for (objective, design, prior_of_one, start, basis), own in zip(
        posed, rows.problems(), strict=True
    ):
        fitted = fit_blend(replace(objective, folds=folds), design, prior_of_one).weights
        of_predictors, of_basis = fitted[-1].tensor_split([len(prior)])
        weights.append(of_predictors.expand(len(start), -1))
        intercepts.append(noise[own].mT * (of_basis.view(-1, len(basis)) @ basis))
        unit = outputs.unit[:, own].mT
        values.append(unit * (start + noise[own] * design.apply(fitted)))

    each_fit, both = torch.cat(values, 1).mT, torch.cat(intercepts, 1)
    level = fit_level(rows, folds.pick(each_fit.mT).mT, folds).weights
    both[-1] += level[-1]

    def stack(weights: Tensor, intercepts: Tensor) -> PlainStack:
        of_models, of_averages = weights[None].tensor_split([models], 2)
        found = PlainStack(of_models, *intercepts[:, None])
        if relative is None:
            return found
        return replace(found, averages=of_averages, relative_losses=relative[-1])

    starts = torch.zeros_like(both)
    starts[-1] = torch.cat([each.start[:, 0] for each in posed])
    stacks = (
        stack(prior.expand(both.shape[1], -1), starts),
        stack(torch.cat(weights), both + starts),
    )
    return PlainFit(*stacks, record, folds, each_fit + outputs.unit * level[:, None])


def _prior_weights(rows: NumberRows, averaged: bool) -> Tensor:
    gaps, values = rows.outputs.gaps, rows.outputs.values
    answers = torch.ones_like(values[0, 0]) if gaps is None else (~gaps).any(1).any(0).double()
    if not averaged:
        return answers / answers.sum()
    of_points = UNDER_SQUARES if rows.loss.degree == 2 else UNDER_ROBUST
    of_averages = FOR_QUANTILES if rows.metadata.quantiles else of_points
    return torch.cat([0 * answers, values.new_tensor(of_averages)])


class _Posed(NamedTuple):
    """One problem's T columns. The design has the predictors, and then the intercepts' basis: once
    as it is, and if rows have their own units, once more in those."""

    objective: Objective
    design: SharedWeights
    prior: Prior
    start: Tensor  # (T, 1): what a point prediction needs to become a quantile
    basis: Tensor  # (B, T): polynomials in the levels' normal scores

    @classmethod
    def of(
        cls,
        rows: NumberRows,
        folds: Folds,
        own: slice,
        predictors: Tensor,
        prior: Tensor,
        noise: Tensor,
        biases: Tensor,
    ) -> "_Posed":
        unit, metadata = rows.outputs.unit[:, own].mT, rows.metadata
        columns, targets = predictors.permute(2, 1, 0) / unit, rows.targets[:, own].mT / unit
        start = torch.zeros_like(noise)
        if metadata.quantiles is not None and metadata.problem.score_shape[1:] != (len(start),):
            start = rows.loss.best_constant(
                targets - torch.tensordot(prior, columns, 1), rows.weight
            )
        if rows.outputs.gaps is not None:  # a stand-in for a model that never answers gets nothing
            columns[: len(biases)][rows.outputs.gaps.all(1).all(0)] = 0

        levels = torch.special.ndtri(noise.new_tensor(metadata.quantiles or [0.5]))
        basis = torch.stack([levels**0, levels, levels.square() / 2][: len(levels)])
        intercepts = [basis[..., None] / unit]
        if rows.reader.row_scale is not None:
            intercepts.append(basis[..., None].expand_as(intercepts[0]))
        columns = torch.cat([columns / noise, *intercepts])

        weighs = torch.arange(len(columns), device=columns.device) < len(prior)
        by_chance = SURE_BIAS**2 / effective_count(rows.weight)[0]
        bias = (((biases - start) / noise).square().max() - by_chance).relu()
        variance = 1 / INTERCEPT_PRECISION + bias
        precision = (1 / variance).where(~weighs, WEIGHT_PRECISION)
        mean = torch.nn.functional.pad(prior, (0, len(columns) - len(prior)))
        # Around the prior, whose errors then show how heavy the tails are.
        around = torch.tensordot(mean, columns, 1)
        objective = rows.objective((targets - start) / noise - around, folds)
        objective = replace(objective, offset=-around)
        return cls(objective, SharedWeights(columns, weighs), Prior(mean, precision), start, basis)
