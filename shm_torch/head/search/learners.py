"""What the blend chooses among, and the search that makes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor

from ..linear.designs import SharedWeights
from .settings import Grid, Setting

PROMISING = 0.97  # a gate gets a bolder try if it cuts the ungated loss to this share

Coefficients = dict[str, Tensor]


@dataclass(frozen=True)
class Learner:
    """A linear part of the head's formula, fitted on every fold."""

    coefficients: Coefficients  # of the final fit, named as the formula's fields
    held_out: Tensor  # (T, N): from the fold that tests each row
    precision: float  # of the prior on its weight in the blend
    prior: float = 0.0  # the mean of that prior
    setting: Setting | None = None
    baseline: Tensor | None = None  # the values that it adds to, if it is only a correction
    signed: bool = False  # whether its weight may be negative

    @property
    def gated(self) -> bool:
        return self.setting is not None and self.setting.gate_strength > 0

    @property
    def values(self) -> Tensor:
        """The held-out values of a whole model."""
        return self.held_out if self.baseline is None else self.held_out + self.baseline


def stacked(learners: Sequence[Learner], columns: slice = slice(None)) -> SharedWeights:
    """The design of a blend of their held-out values."""
    values = torch.stack([each.held_out[columns] for each in learners])
    return SharedWeights(
        values, torch.tensor([not each.signed for each in learners], device=values.device)
    )


def weighted_sum(learners: Sequence[Learner], weights: Tensor, zero: Coefficients) -> Coefficients:
    """The formula is linear in its coefficients, so a blend of learners is again one formula.

    The weights are (M, 1), or (M, T) to blend along the coefficients' second dimension. A part may
    end early along its first, and is broadcast along the others.
    """
    total = {name: part.clone() for name, part in zero.items()}
    for learner, weight, used in zip(learners, weights, weights.any(1).tolist(), strict=True):
        for name, part in learner.coefficients.items() if used else ():
            if len(part) > len(total[name]):
                total[name] = _extended(total[name], len(part))
            total[name][: len(part)] += part * weight.view(-1, *[1] * (part.ndim - 2))
    return total


def _extended(tensor: Tensor, length: int) -> Tensor:
    longer = tensor.new_zeros(length, *tensor.shape[1:])
    longer[: len(tensor)] = tensor
    return longer


def search(
    settings: Sequence[Setting],
    grid: Grid,
    fit: Callable[[Sequence[Setting]], list[Learner]],
    loss_of: Callable[[Tensor], float] | None,
    advance: Callable[[float], object],
) -> list[Learner]:
    """`fit` each gate's settings together, and then once more, bolder, the gate whose held-out
    values have the least `loss_of`."""
    learners, step = [], 1 / (len(settings) + 1)
    for _, group in groupby(settings, lambda setting: setting.features):
        batch = list(group)
        learners += fit(batch)
        advance(step * len(batch))
    losses = {
        learner.setting: loss_of(learner.values)
        for learner in learners
        if loss_of and learner.setting and learner.setting.features not in ("offset", "paper")
    }
    promising = _promising(losses)
    if promising is not None and grid.bolder(promising) not in settings:
        learners += fit([grid.bolder(promising)])
    advance(step)
    return learners


def _promising(losses: dict[Setting, float]) -> Setting | None:
    gated = [setting for setting in losses if setting.gate_strength]
    if not gated:
        return next(iter(losses), None)
    best = min(gated, key=losses.__getitem__)
    ungated = [loss for setting, loss in losses.items() if not setting.gate_strength]
    return best if not ungated or losses[best] < PROMISING * ungated[0] else None
