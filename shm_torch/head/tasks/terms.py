"""Random effects, as of a task. They are linear in the head's own terms, so each sample still has
one plane:

value_k = shared_k + unit_k * (slopes' outputs_k + offsets_k' directions)

Their coefficients are one vector: the S slopes, and then direction by direction the K offsets. The
first direction is 1, so its offsets are the intercepts. A vector may end after those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..gates.features import Features, Gates
from ..metadata import Conventions, Metadata


class Terms(NamedTuple):
    """What a head knows of some rows."""

    shared: Tensor  # (..., N, K): the shared planes' values
    outputs: Tensor  # (..., N, K, S): of the base models, of the order of 1
    directions: Tensor  # (..., N, F)
    departure: Tensor  # (..., N, K): of the shared planes, from where their fit started
    unit: Tensor | None = None  # (..., N, K): the size of the errors, for numbers; None for logits

    def at(self, index: Any) -> "Terms":
        return self.map(lambda part: part[index])

    def map(self, change: Callable[[Tensor], Tensor]) -> "Terms":
        return Terms(*(change(part) for part in self if part is not None))

    def effect(self, coefficients: Tensor) -> Tensor:
        """(..., N, K), from coefficients (..., N, D)."""
        classes, count = self.outputs.shape[-2:]
        coefficients = coefficients.to(self.outputs.dtype)
        offsets = coefficients[..., count:].unflatten(-1, (-1, classes))
        moved = (offsets * self.directions[..., : offsets.shape[-2], None]).sum(-2)
        moved = moved + (coefficients[..., None, :count] * self.outputs).sum(-1)
        return moved if self.unit is None else moved * self.unit

    def posed(self, labels: Tensor) -> tuple["Terms", Tensor]:
        """The terms and targets (..., N, K) as a loss takes them, from class indices (..., N) or
        labels or numbers (..., N, K)."""
        if labels.ndim < self.shared.ndim:
            labels = labels[..., None] == torch.arange(self.shared.shape[-1], device=labels.device)
        if self.unit is None:
            return self, labels.to(self.shared.dtype)
        errors = (labels - self.shared) / self.unit
        return Terms(
            torch.zeros_like(errors), self.outputs, self.directions, self.departure / self.unit
        ), errors


def directions(gates: Gates, features: Features, classes: int, conventions: Conventions) -> Tensor:
    """A 1, and the linear gate's white directions of x, which fade far from the fit's rows."""
    columns = gates.columns("linear") if classes <= conventions.directed_classes else [0]
    if len(columns) == 1:
        return features.gates[..., :1]
    furthest = conventions.furthest
    bounded = furthest * (features.gates[..., columns[1] : columns[-1] + 1] / furthest).tanh()
    faded = bounded if features.fade is None else bounded * features.fade
    return torch.cat([features.gates[..., :1], faded], -1)


class PriorSD(NamedTuple):
    """How far tasks may differ: the prior standard deviation of each part of their effects."""

    intercepts: Any  # floats, or tensors (..., 1)
    weights: Any  # of all slopes together
    directions: Any  # of all directions together, for one class

    def of_coefficients(self, terms: Terms, directed: bool) -> Tensor:
        """(..., D). Unless `directed`, it ends after the intercepts."""
        classes, count = terms.outputs.shape[-2:]
        further = terms.directions.shape[-1] - 1 if directed else 0
        parts = [
            self.weights / count**0.5 * terms.outputs.new_ones(count),
            self.intercepts * terms.outputs.new_ones(classes),
            self.directions / max(1, further) ** 0.5 * terms.outputs.new_ones(further * classes),
        ]
        return torch.cat(parts, -1)


def usual_prior(metadata: Metadata) -> PriorSD:
    """For a head that has seen no tasks to tune it on."""
    return PriorSD(0.5, 0.2, 0.15) if metadata.problem.numbers else PriorSD(0.8, 0.4, 0.3)


def row_information(metadata: Metadata) -> float:
    """About the loss's curvature in an intercept, for one row."""
    return (
        1.0
        if metadata.problem.numbers
        else 0.3 / max(2, metadata.problem.width if metadata.problem.softmax else 2)
    )


def padded(effects: Tensor, width: int) -> Tensor:
    """Effects (..., D) with zeros for the directions that they leave out."""
    return torch.nn.functional.pad(effects, (0, width - effects.shape[-1]))
