"""The figures of the report and of `cv_results`, for numbers. Each is over all targets, in their
own units."""

import torch
from torch import Tensor

from ...report import MEAN, MEDIAN, STACK
from ..assessment import Measures
from ..job import HeldOut
from ..linear.losses import Huber
from ..metadata import Metadata
from ..rows.folds import Folds
from ..statistics import weighted_mean
from .averages import median_and_spread
from .rows import NumberRows


def measure(rows: NumberRows, held_out: HeldOut, weight: Tensor) -> Measures:
    outputs, metadata, units = rows.outputs, rows.metadata, rows.reader.units
    counted, others = outputs.counted(), [MEAN, STACK]
    averages = [(outputs.values * counted).sum(2) / counted.sum(2)]
    if rows.loss.degree != 2:
        averages.insert(0, median_and_spread(outputs.values, counted, metadata.conventions)[0])
        others.insert(0, MEDIAN)
    values = units.undo(torch.cat([outputs.values.movedim(2, 0), torch.stack(averages)]))
    errors = torch.cat([values, held_out.values[None]]).sub_(held_out.targets)  # (M, N, K)
    answered = torch.ones_like(errors[..., :1], dtype=torch.bool)
    if outputs.gaps is not None:
        answered = torch.nn.functional.pad(~outputs.gaps, (0, len(others)), value=True).movedim(
            2, 0
        )
    share = answered / answered.expand_as(errors).sum(2, keepdim=True).clamp_min(1).double()

    def of_rows(values: Tensor) -> Tensor:
        return (values * share).sum(2)

    def mean(values: Tensor) -> Tensor:
        return weighted_mean(of_rows(values), weight * answered.any(2))[:, 0]

    title, losses = reported_loss(errors, metadata)
    if metadata.quantiles is None:
        figures = {
            "RMSE": mean(errors.square()).sqrt(),
            "MAE": mean(errors.abs()),
            "bias": mean(errors),
        }
    else:
        inside = (errors[..., -1:] >= 0) & ((errors[..., :1] <= 0) | (errors.shape[2] == 1))
        figures = {title: mean(losses), "coverage": mean(inside.expand_as(errors))}
    if isinstance(rows.loss, Huber):
        unit = rows.loss.typical_size(errors[-1].mT, weight).mT + 1e-300
        losses = rows.loss.value(errors / unit, torch.zeros_like(unit)) * unit.square()
        figures[rows.loss.name] = mean(losses)
    return Measures(figures, of_rows(losses), answered.any(2), others)


def reported_loss(errors: Tensor, metadata: Metadata) -> tuple[str, Tensor]:
    """Its name, and its value for each of the errors (..., K): prediction less target."""
    if metadata.quantiles is not None:
        return "pinball loss", errors * (
            (errors > 0).double() - errors.new_tensor(metadata.quantiles)
        )
    if metadata.number_loss.degree == 2:
        return "mean squared error", errors.square()
    return "MAE", errors.abs()


def error_scores(errors: Tensor, weight: Tensor, folds: Folds) -> dict[str, float]:
    """Of held-out errors (N, K)."""
    weight = weight * folds.tested if folds.tested.any() else weight
    return {
        "mean_test_rmse": float(weighted_mean(errors.square().mean(1), weight)) ** 0.5,
        "mean_test_mae": float(weighted_mean(errors.abs().mean(1), weight)),
    }
