"""The level: an intercept for each target, under the caller's own weights. With it, the predictions
under squared loss add up to the targets' total, however the rows were weighed before."""

from dataclasses import replace

import torch
from torch import Tensor

from ..linear.designs import Intercepts
from ..rows.folds import Folds
from ..search.blend import Blend, Prior, cross_fit
from ..search.gain import support_factor
from ..statistics import effective_count, weighted_mean
from .rows import NumberRows

# Its prior deviation is the less of these shares of the errors' size and of the predictions' own.
# A bias of more standard errors than the third widens it.
OF_ERRORS, OF_PREDICTIONS, SURE_BIAS = 0.1, 0.3, 2.0


def fit_level(rows: NumberRows, values: Tensor, folds: Folds, design_effect: float = 1.0) -> Blend:
    """For held-out values (N, K), in each row's own unit. It is 0 unless the folds are a partition:
    otherwise the final fit has learnt much that those values lack."""
    unit, errors = rows.outputs.unit.mT, rows.errors(values)
    if not folds.is_partition:
        return Blend(errors.new_zeros(len(folds.with_final), len(errors)), torch.zeros_like(errors))
    weight, noise = rows.given_weight * unit, rows.noise(errors)
    weight = weight * (effective_count(weight) / weight.sum(1, keepdim=True) / design_effect)
    objective = replace(rows.objective(errors / noise, folds), weight=weight)

    slope, curvature = rows.loss.derivatives(objective.offset, objective.targets)
    beyond = (weight * slope).sum(1).square() - SURE_BIAS**2 * (weight * slope).square().sum(1)
    sure_bias = beyond.relu() / (weight * curvature).sum(1).clamp_min(1).square()
    varies = values.std(0, correction=0) / (weighted_mean(unit, rows.given_weight) * noise)[:, 0]
    support = support_factor(effective_count(weight * slope.square())[:, 0] / design_effect)
    variance = support * (OF_PREDICTIONS * varies).clamp_max(OF_ERRORS).square() + sure_bias + 1e-12

    index = torch.arange(len(errors), device=errors.device)[:, None].expand_as(errors)
    prior = Prior(torch.zeros_like(variance), 1 / variance)
    fitted = cross_fit(objective, Intercepts(index, len(errors)), prior)
    return Blend(fitted.weights * noise.mT, fitted.held_out * noise)
