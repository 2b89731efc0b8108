"""The losses. Values and targets are (..., K, rows).

For classes the values are logits. For numbers both are in units of a typical error, so that every
loss is about a negative log-likelihood, and a penalty about a Gaussian prior.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..statistics import weighted_mean, weighted_quantile

HUBER_THRESHOLD = 1.345  # the usual one: 95% as efficient as squares under Gaussian noise
SMOOTHING = 0.05  # the width of the pinball loss's corner


class Loss:
    """A smooth convex loss."""

    name = "log loss"  # as the report calls it
    degree = 1  # for numbers: errors c times as large cost c ** degree times as much
    first_radius = 4.0  # how far the solver's first step may move the values

    def value(self, values: Tensor, targets: Tensor) -> Tensor:
        """The loss of each entry (..., K, rows), or of each row (..., 1, rows)."""
        raise NotImplementedError

    def derivatives(self, values: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient in the values, and the curvature in the form that `hessian_times` takes."""
        raise NotImplementedError

    def hessian_times(self, curvature: Tensor, move: Tensor) -> Tensor:
        return curvature * move

    def hessian_diagonal(self, curvature: Tensor) -> Tensor:
        return curvature

    def working_curvature(
        self, values: Tensor, targets: Tensor, size: Tensor | float = 1.0
    ) -> Tensor:
        """That of a quadratic which can stand in for the loss over a long step, such as the one
        from a confident mistake to the target."""
        return self.derivatives(values, targets)[1]


class Logistic(Loss):
    """For two classes, and for separate labels."""

    def value(self, values: Tensor, targets: Tensor) -> Tensor:
        return softplus(values, threshold=40) - targets * values

    def derivatives(self, values: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        p = values.sigmoid()
        return p - targets, p * (1 - p)

    def working_curvature(
        self, values: Tensor, targets: Tensor, size: Tensor | float = 1.0
    ) -> Tensor:
        halfway = (values.sigmoid() + targets) / 2
        return halfway * (1 - halfway)


class Softmax(Loss):
    """For classes that exclude each other."""

    def value(self, values: Tensor, targets: Tensor) -> Tensor:
        return -(targets * values.log_softmax(-2)).sum(-2, keepdim=True)

    def derivatives(self, values: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        p = values.softmax(-2)
        return p - targets, p

    def working_curvature(
        self, values: Tensor, targets: Tensor, size: Tensor | float = 1.0
    ) -> Tensor:
        return (values.softmax(-2) + targets) / 2

    def hessian_times(self, curvature: Tensor, move: Tensor) -> Tensor:
        weighed = curvature * move
        return torch.addcmul(weighed, curvature, weighed.sum(-2, keepdim=True), value=-1)

    def hessian_diagonal(self, curvature: Tensor) -> Tensor:
        return curvature * (1 - curvature)


class NumberLoss(Loss):
    """A loss of the error. By default it is one that grows in a straight line."""

    def best_constant(self, errors: Tensor, weight: Tensor) -> Tensor:
        """(K, 1), for errors (K, rows) in any units."""
        return weighted_quantile(errors, weight, 0.5)

    def typical_size(self, errors: Tensor, weight: Tensor) -> Tensor:
        """The unit (K, 1) for errors (K, rows). Under Gaussian noise it is their deviation."""
        median = weighted_quantile(errors.abs(), weight, 0.5) / 0.6745
        return median.maximum(weighted_mean(errors.abs(), weight) / 10)  # most errors may be 0

    def working_curvature(
        self, values: Tensor, targets: Tensor, size: Tensor | float = 1.0
    ) -> Tensor:
        return (size**2 + (values - targets).square()).rsqrt()


class Squared(NumberLoss):
    name, degree, first_radius = "squared error", 2, math.inf

    def value(self, values: Tensor, targets: Tensor) -> Tensor:
        return (values - targets).square() / 2

    def derivatives(self, values: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        errors = values - targets
        return errors, torch.ones_like(errors)

    def working_curvature(
        self, values: Tensor, targets: Tensor, size: Tensor | float = 1.0
    ) -> Tensor:
        return torch.ones_like(values - targets)

    def best_constant(self, errors: Tensor, weight: Tensor) -> Tensor:
        return weighted_mean(errors, weight)

    def typical_size(self, errors: Tensor, weight: Tensor) -> Tensor:
        return weighted_mean(errors.square(), weight).sqrt()


@dataclass
class Huber(NumberLoss):
    """Squared up to about the threshold and straight beyond, in the smooth form of log cosh."""

    threshold: float = HUBER_THRESHOLD
    name = "Huber loss"

    def value(self, values: Tensor, targets: Tensor) -> Tensor:
        size = (values - targets).abs() / self.threshold
        return self.threshold**2 * (size + (torch.expm1(-2 * size) / 2).log1p())

    def derivatives(self, values: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        slope = ((values - targets) / self.threshold).tanh()
        return self.threshold * slope, 1 - slope.square()


@dataclass
class Pinball(NumberLoss):
    """Twice the pinball loss, with a rounded corner. At the level 1/2 it is the absolute error."""

    levels: tuple[float, ...] = (0.5,)  # one for all columns, or one for each
    name: str = "pinball loss"

    def value(self, values: Tensor, targets: Tensor) -> Tensor:
        errors, tilt = values - targets, 1 - 2 * self._levels(values)
        least = SMOOTHING * (1 - tilt.square()).sqrt()
        return (errors.square() + SMOOTHING**2).sqrt() + tilt * errors - least

    def derivatives(self, values: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        errors = values - targets
        inverse = (errors.square() + SMOOTHING**2).rsqrt()
        return errors * inverse + (1 - 2 * self._levels(errors)), SMOOTHING**2 * inverse**3

    def best_constant(self, errors: Tensor, weight: Tensor) -> Tensor:
        return weighted_quantile(errors, weight, self._levels(errors))

    def _levels(self, like: Tensor) -> Tensor:
        return like.new_tensor(self.levels)[:, None]


class LogScale(Loss):
    """The values are the logs of the expected sizes of errors, and the targets are their sizes.
    It is the likelihood of Laplace's distribution."""

    first_radius = 1.0

    def value(self, values: Tensor, targets: Tensor) -> Tensor:
        return values + targets * (-values).exp()

    def derivatives(self, values: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        ratio = targets * (-values).exp()
        return 1 - ratio, ratio


@dataclass
class Quadratic(Loss):
    """The second-order term of another loss. Its targets are that loss's curvature."""

    loss: Loss
    first_radius = math.inf

    def value(self, values: Tensor, targets: Tensor) -> Tensor:
        return values * self.loss.hessian_times(targets, values) / 2

    def derivatives(self, values: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        return self.loss.hessian_times(targets, values), targets

    def hessian_times(self, curvature: Tensor, move: Tensor) -> Tensor:
        return self.loss.hessian_times(curvature, move)

    def hessian_diagonal(self, curvature: Tensor) -> Tensor:
        return self.loss.hessian_diagonal(curvature)


# What `loss=` takes.
NUMBER_LOSSES: dict[str, NumberLoss] = {
    "squared": Squared(),
    "absolute": Pinball(name="absolute error"),
    "huber": Huber(),
}
