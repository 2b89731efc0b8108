"""Tell the problem from the shapes, and refuse targets and predictions that are no numbers."""

from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from ...layer.inputs import LARGEST
from ...tracing import readable
from ..metadata import ProblemType

SHAPES = (
    "Pass predictions (..., N, Z) with targets (..., N), or (..., N, Z, K) with (..., N, K). "
    "torch.stack(outputs, 1) gives such predictions."
)
FOR_CLASSES = "For classes use SHMHead, SHMEnsemble(models, 'auto') or SHMStackingClassifier."


def refuse_text(targets: Any) -> None:
    if isinstance(targets, Tensor):
        return
    if any(isinstance(first, str) for first in np.asarray(targets, dtype=object).flat[:1]):
        raise ValueError(f"The targets look like class labels: they are text. {FOR_CLASSES}")


def find_problem(x: Tensor | None, predictions: Tensor, targets: Tensor) -> ProblemType:
    columns = 0 if x is None else x.shape[-1]
    shape = tuple(predictions.shape)
    if predictions.numel() == 0:
        raise ValueError(f"There is nothing to fit on: the predictions have shape {shape}.")
    several = len(shape) >= 3 and targets.shape == (*shape[:-2], shape[-1])
    single = len(shape) >= 2 and targets.shape == shape[:-1]
    # With as many models as targets both forms have equal shapes, but x may differ.
    if several and not (single and x is not None and x.shape[:-1] == shape[:-1]):
        return ProblemType("regression", shape[-2:], shape[-1], columns)
    if single:
        return ProblemType("regression", shape[-1:], 1, columns)
    if len(shape) >= 3 and shape[-1] == 1 and targets.shape == shape[:-2]:
        return ProblemType("regression", shape[-2:], 1, columns)  # as from nn.Linear(width, 1)
    indices = targets.shape == shape[:-2] and not targets.is_floating_point()
    raise ValueError(
        f"Predictions of shape {shape} do not go with targets of shape {tuple(targets.shape)}. "
        + (f"These look like class labels. {FOR_CLASSES}" if indices else SHAPES)
    )


def as_targets(targets: Tensor, weight: Tensor) -> Tensor:
    """The targets of N rows as (N, K) in float64. Rows of weight 0 may hold anything."""
    present = weight > 0
    values = (targets if targets.ndim == 2 else targets[:, None]).double()
    values = values.where(present[:, None], 0)
    if not readable(values):
        return values
    if not (finite := values.abs() < LARGEST).all():
        row = int((~finite).nonzero()[0, 0])
        raise ValueError(
            f"The targets have a NaN, infinite or huge value in row {row}. Drop that row, or give "
            "it a sample_weight of 0."
        )
    return values


def refuse_labels(targets: Tensor) -> None:
    """For the rows of a fit. The few of an update may well be counts that happen to be 0 and 1."""
    if not targets.is_floating_point() and targets.long().unique().tolist() in ([0, 1], [-1, 1]):
        raise ValueError(
            f"The targets look like class labels: they are {targets.dtype}, with two values. "
            f"{FOR_CLASSES} To treat them as numbers, pass them as floats."
        )


def as_levels(quantiles: Any) -> list[float]:
    levels = quantiles.tolist() if isinstance(quantiles, Tensor | np.ndarray) else quantiles
    listed = isinstance(levels, list | tuple) and all(isinstance(each, Real) for each in levels)
    if not (listed and levels and all(a < b for a, b in pairwise([0, *levels, 1]))):
        raise ValueError(
            "quantiles must be a list of levels between 0 and 1, in rising order and without "
            f"repeats, such as [0.1, 0.5, 0.9], but is {quantiles!r}."
        )
    return [float(each) for each in levels]


def find_quantile_problem(
    x: Tensor | None, predictions: Tensor, targets: Tensor, levels: int
) -> ProblemType:
    shape, columns = tuple(predictions.shape), 0 if x is None else x.shape[-1]
    own = len(shape) - targets.ndim
    fits = shape[: targets.ndim] == targets.shape and targets.ndim > 0 and predictions.numel() > 0
    if not (fits and (own == 1 or (own == 2 and shape[-1] in (1, levels)))):
        raise ValueError(
            f"Predictions of shape {shape} do not go with targets of shape {tuple(targets.shape)} "
            f"and {levels} quantiles. With targets (..., N), pass the models' own quantiles "
            f"(..., N, Z, {levels}) at these levels, or their point predictions (..., N, Z)."
        )
    return ProblemType("quantiles", shape[-own:], levels, columns)


def check_predictions(predictions: Tensor, names: Sequence[str]) -> None:
    """predictions is (..., N, Z, K), and may have gaps."""
    if predictions.numel() == 0 or not readable(predictions):
        return
    if all(abs(float(end)) < LARGEST for end in predictions.detach().aminmax()):
        return
    for *_, row, model, _ in (predictions.double().abs() >= LARGEST).nonzero()[:1].tolist():
        raise ValueError(
            f"Base model {names[model]} has a NaN, infinite or huge prediction in row {row}. Check "
            "its inputs, or repair or drop the model."
        )
