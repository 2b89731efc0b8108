"""The losses that a correction can minimise. Values and targets are (..., K, rows)."""

from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..facts import Form
from .terms import Spreads

WILD = 4.0  # in standard units: a residual pulls no harder than this


class Loss(Protocol):
    name: str  # as the report calls it
    usual: Spreads  # for a head that has seen no tasks to tune them on

    def of(self, values: Tensor, targets: Tensor) -> Tensor:
        """Each row's loss (..., 1, rows)."""

    def slopes(self, values: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The first derivative in each value, and what `bend` needs of the second."""

    def bend(self, second: Tensor, move: Tensor) -> Tensor:
        """The Hessian times a move of the values."""

    def reach(self, move: Tensor) -> Tensor:
        """For each chunk of rows, a bound on the log of the factor by which a move can change the
        Hessian."""


class Sigmoid:
    """For two classes, and for separate labels."""

    name, usual = "log loss", Spreads(0.8, 0.4, 0.3)

    def of(self, values: Tensor, targets: Tensor) -> Tensor:
        return (softplus(values) - targets * values).mean(-2, keepdim=True)

    def slopes(self, values: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        p = values.sigmoid()
        return p - targets, p * (1 - p)

    def bend(self, second: Tensor, move: Tensor) -> Tensor:
        return second * move

    def reach(self, move: Tensor) -> Tensor:
        return move.abs().amax((-2, -1))


class Softmax:
    """For classes that exclude each other."""

    name, usual = "log loss", Spreads(0.8, 0.4, 0.3)

    def of(self, values: Tensor, targets: Tensor) -> Tensor:
        return -(targets * values.log_softmax(-2)).sum(-2, keepdim=True)

    def slopes(self, values: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        p = values.softmax(-2)
        return p - targets, p

    def bend(self, second: Tensor, move: Tensor) -> Tensor:
        weighed = second * move
        return torch.addcmul(weighed, second, weighed.sum(-2, keepdim=True), value=-1)

    def reach(self, move: Tensor) -> Tensor:
        return (move.amax(-2) - move.amin(-2)).amax(-1)


class Squared:
    """For numbers, in units of the shared head's error. It is the squared error up to about `WILD`
    and then grows in a straight line (log cosh), so that one wild target cannot drag its task."""

    name, usual = "squared error", Spreads(0.5, 0.2, 0.15)

    def of(self, values: Tensor, targets: Tensor) -> Tensor:
        size = (values - targets).abs() / WILD
        log_cosh = size + (torch.expm1(-2 * size) / 2).log1p()
        return 2 * WILD**2 * log_cosh.mean(-2, keepdim=True)

    def slopes(self, values: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        pull = ((values - targets) / WILD).tanh()
        return WILD * pull, 1 - pull.square()

    def bend(self, second: Tensor, move: Tensor) -> Tensor:
        return second * move

    def reach(self, move: Tensor) -> Tensor:
        return move.abs().amax((-2, -1)) * (2 / WILD)


def loss_for(form: Form) -> Loss:
    if form.target == "regression":
        return Squared()
    return Softmax() if form.target == "multiclass" and form.classes > 2 else Sigmoid()
