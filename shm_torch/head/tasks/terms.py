"""A task's correction. It is linear in the head's own terms, so each sample still has one plane:

value_k = shared_k + unit_k * (slopes' outputs_k + offsets_k' directions)

Its coefficients are one vector: the S slopes, and then direction by direction the K offsets. The
first direction is 1, so its offsets are the intercepts. A vector may end after those.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..gates.features import Features, Gates

MAX_DIRECTED = 30  # more classes get only intercepts
FURTHEST = 4.0  # deviations along a direction at which a correction levels off


class Terms(NamedTuple):
    """What a head knows of some rows."""

    shared: Tensor  # (..., N, K): the shared planes' values
    outputs: Tensor  # (..., N, K, S): of the base models, of the order of 1
    directions: Tensor  # (..., N, F)
    unit: Tensor | None = None  # (..., N, K): the size of the errors, for numbers; None for logits

    def at(self, index: Any) -> "Terms":
        unit = None if self.unit is None else self.unit[index]
        return Terms(self.shared[index], self.outputs[index], self.directions[index], unit)

    def correction(self, coefficients: Tensor) -> Tensor:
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
        return Terms(torch.zeros_like(errors), self.outputs, self.directions), errors


def directions(gates: Gates, features: Features, classes: int) -> Tensor:
    """A 1, and the linear gate's white directions of x, which fade far from the fit's rows."""
    columns = gates.columns("linear") if classes <= MAX_DIRECTED else [0]
    if len(columns) == 1:
        return features.gates[..., :1]
    bounded = FURTHEST * (features.gates[..., columns[1] : columns[-1] + 1] / FURTHEST).tanh()
    faded = bounded if features.trust is None else bounded * features.trust
    return torch.cat([features.gates[..., :1], faded], -1)


class Spreads(NamedTuple):
    """How far tasks may differ: for each part of a correction, the deviation of its prior."""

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
