"""A fitted head, from the base models' predictions y to its own. In standard units:

    p = w' y + b                                                            the plain stack
    value = p + trust * (g' W [y - p, p] + w0' [1, bumps] + bends' ramps)   and its correction

Both are linear in y for given gates g, so each sample has one plane.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..gates.features import Features, Gates, weighed_bumps
from ..gates.reach import beyond_range
from ..tasks import terms as tasks
from ..tensors import State, flatten, restore
from .units import Units

CONFIDENCE = 2  # gates that each target has of its own: the stack's level and the models' spread
REACH = 1.0  # deviations beyond the fit's range of a term at which the trust ends


@dataclass  # torch 2.6 cannot export a call of a frozen one
class Plain:
    """The same weights for every sample."""

    weights: Tensor  # (..., 1, K, Z), all >= 0
    intercept: Tensor  # (..., 1, K)

    def __call__(self, outputs: Tensor) -> Tensor:
        return (self.weights * outputs).sum(-1) + self.intercept


@dataclass  # torch 2.6 cannot export a call of a frozen one
class Terms:
    """What a correction weighs: each model's distance from the plain stack, and last the stack."""

    centre: Tensor  # (..., 1, K, Z + 1), as are the others
    gain: Tensor  # brings a term to about the size of 1, or less if the stack's errors are larger
    low: Tensor
    high: Tensor
    usual_spread: Tensor  # (..., 1, K)

    @classmethod
    def learn(cls, outputs: Tensor, plain: Tensor, noise: Tensor) -> "Terms":
        """`noise` (1, K) is the variance of the plain stack's errors."""
        terms = _uncentred(outputs, plain)
        variance, centre = torch.var_mean(terms, 0, correction=0, keepdim=True)
        gain = (variance + noise[..., None]).rsqrt()
        low, high = (terms - centre).aminmax(dim=0, keepdim=True)
        spread = (variance * gain.square())[..., :-1].mean(-1)
        return cls(centre, gain, low, high, spread + 1e-3)  # near-equal models' is only rounding

    def __call__(self, outputs: Tensor, plain: Tensor) -> Tensor:
        return _uncentred(outputs, plain) - self.centre

    def confidence(self, terms: Tensor) -> Tensor:
        """The stack's level and the models' spread (..., N, K, 2), each within [-2, 2]."""
        scaled = terms * self.gain
        level, spread = scaled[..., -1], scaled[..., :-1].square().mean(-1) / self.usual_spread
        return 2 * torch.stack([(level / 2).tanh(), (spread - 1) / (spread + 1)], -1)

    def trust(self, terms: Tensor) -> Tensor:
        """(..., N, K): 1 within the fit's range of every term, and 0 well beyond it."""
        outside = beyond_range(terms, self.low, self.high, self.gain / REACH)[..., 0]
        return (1 - outside).relu().square()


def _uncentred(outputs: Tensor, plain: Tensor) -> Tensor:
    return torch.cat([outputs - plain[..., None], plain[..., None]], -1)


class Inputs(NamedTuple):
    """Rows as the planes see them, in standard units."""

    outputs: Tensor  # (..., N, K, Z)
    plain: Tensor  # (..., N, K)
    terms: Tensor  # (..., N, K, Z + 1)
    confidence: Tensor  # (..., N, K, 2)
    features: Features
    trust: Tensor  # (..., N, K)
    bent: Tensor | float = 0.0  # (..., N, K): what the bends add


@dataclass  # torch 2.6 cannot export a call of a frozen one
class Planes:
    W: Tensor  # (..., F + 2, K, Z + 1): for the gates that all targets share, then for their own
    w0: Tensor  # (..., rows, K): for the constant, and then landmark by landmark for the bumps

    def slopes(self, inputs: Inputs) -> Tensor:
        """The weights (..., N, K, Z + 1) of the terms."""
        shared, own = self.W[..., :-CONFIDENCE, :, :], self.W[..., -CONFIDENCE:, :, :]
        slopes = (inputs.features.gates @ shared.flatten(-2)).unflatten(-1, shared.shape[-2:])
        for gate in range(CONFIDENCE):
            slopes = slopes + inputs.confidence[..., gate, None] * own[..., gate : gate + 1, :, :]
        return slopes

    def __call__(self, inputs: Inputs) -> Tensor:
        """The correction (..., N, K), as if it were trusted in full."""
        correction = (self.slopes(inputs) * inputs.terms).sum(-1) + self.w0[..., :1, :]
        if inputs.features.distances is None or self.w0.shape[-2] == 1:
            return correction
        return correction + weighed_bumps(inputs.features.distances, self.w0[..., 1:, :])


@dataclass(frozen=True)
class Stack:
    units: Units
    plain: Plain
    terms: Terms
    gates: Gates
    planes: Planes
    error: Tensor  # (..., 1, K): the held-out RMSE, with wild targets drawn in
    bends: Tensor | None = None  # (..., ramps of the geometry, K)

    @classmethod
    def restore(cls, state: State) -> "Stack":
        return cls(
            restore(Units, state, "units_"),
            restore(Plain, state, "plain_"),
            restore(Terms, state, "terms_"),
            Gates.restore(state),
            restore(Planes, state, ""),
            state["error"],
            state.get("bends"),
        )

    def tensors(self) -> dict[str, Tensor]:
        named = flatten(self.units, "units_") | flatten(self.plain, "plain_")
        named |= flatten(self.terms, "terms_") | {"error": self.error}
        named |= {} if self.bends is None else {"bends": self.bends}
        return named | flatten(self.gates, "") | flatten(self.planes, "")

    def values(self, x: Tensor | None, scores: Tensor) -> Tensor:
        """(..., N, K)"""
        return self.units.undo(self.standard_values(self.read(x, scores)))

    @property
    def rare(self) -> None:
        return None

    def task_terms(self, x: Tensor | None, scores: Tensor) -> tasks.Terms:
        """A task weighs the same terms as the planes, and only as far as they are trusted."""
        inputs = self.read(x, scores)
        values = self.units.undo(self.standard_values(inputs))
        outputs = inputs.terms * self.terms.gain * inputs.trust[..., None]
        directions = tasks.directions(self.gates, inputs.features, values.shape[-1])
        return tasks.Terms(values, outputs, directions, self.error.expand_as(values))

    def parts(
        self, x: Tensor | None, scores: Tensor, slopes: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The weights (..., N, K, Z) of the predictions, their contributions, and the offset."""
        inputs = self.read(x, scores)
        weights = self.weights(inputs, slopes)
        contributions = weights * scores.double().mT
        offset = self.units.undo(self.standard_values(inputs)) - contributions.sum(-1)
        return weights, contributions, offset

    def read(self, x: Tensor | None, scores: Tensor) -> Inputs:
        outputs = self.units.of_predictions(scores)
        inputs = read(outputs, self.plain, self.terms, self.gates(x, outputs[..., 0, :]))
        if x is None or self.bends is None or self.gates.geometry is None:
            return inputs
        return inputs._replace(bent=self.gates.geometry.ramps(x) @ self.bends)

    def standard_values(self, inputs: Inputs) -> Tensor:
        return inputs.plain + inputs.trust * (self.planes(inputs) + inputs.bent)

    def weights(self, inputs: Inputs, of_task: Tensor | None = None) -> Tensor:
        """(..., N, K, Z), with a task's slopes (..., N, Z + 1) if it has any."""
        slopes = self.planes.slopes(inputs)
        if of_task is not None:
            unit = (self.error / self.units.scale)[..., None]
            slopes = slopes + of_task[..., None, :] * self.terms.gain * unit
        slopes = slopes * inputs.trust[..., None]
        of_distances, of_plain = slopes[..., :-1], slopes[..., -1:]
        kept = 1 + of_plain - of_distances.sum(-1, keepdim=True)
        return of_distances + kept * self.plain.weights


def read(outputs: Tensor, plain: Plain, terms: Terms, features: Features) -> Inputs:
    stacked = plain(outputs)
    values = terms(outputs, stacked)
    trust = terms.trust(values)
    if features.trust is not None:
        trust = trust * features.trust
    return Inputs(outputs, stacked, values, terms.confidence(values), features, trust)
