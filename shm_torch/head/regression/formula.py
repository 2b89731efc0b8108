"""A fitted head, from the base models' predictions y to its own. In standard units, for a row whose
own unit is s:

    p = w' y + a' averages + b + c s                                    the plain stack
    d = [y - p, p] / s                                                  its deviations
    value = p + fade * s * (g' W d + w0' [1, RBF features] + splines + silence' flags)

Both are linear in y for given gates g, so each sample has one plane.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..gates.fade import beyond_range
from ..gates.features import Features, Gates, rbf_sum
from ..metadata import Conventions, Metadata
from ..state import State, flatten, restore
from ..tasks.terms import Terms, directions
from .averages import TrackRecord, average_weights, median_and_spread
from .units import Outputs, PredictionReader

OWN_GATES = 2  # that each target has beside the shared ones: the stack's level, the models' spread


@dataclass  # torch 2.6 cannot export a call of a frozen one
class PlainStack:
    """It has no gate. Without averages, every sample gets the same weights."""

    SAVED_AS = ("weights", "intercept", "scaled_intercept", "averages", "relative_losses")

    weights: Tensor  # (..., 1, K, Z), all >= 0
    intercept: Tensor  # (..., 1, K)
    scaled_intercept: Tensor | None = None  # (..., 1, K), in each row's own unit
    averages: Tensor | None = None  # (..., 1, K, 3): their weights, all >= 0
    relative_losses: Tensor | None = None  # (..., 1, K or 1, Z)

    def row_weights(self, outputs: Outputs, conventions: Conventions) -> Tensor:
        if self.averages is None or self.relative_losses is None:
            return self.weights
        each = average_weights(outputs.values, outputs.counted(), self.relative_losses, conventions)
        return self.weights + (each * self.averages[..., None, :]).sum(-1)

    def __call__(self, outputs: Outputs, conventions: Conventions) -> Tensor:
        values = (self.row_weights(outputs, conventions) * outputs.values).sum(-1) + self.intercept
        if self.scaled_intercept is None:
            return values
        return values + self.scaled_intercept * outputs.unit


@dataclass  # torch 2.6 cannot export a call of a frozen one
class Deviations:
    """What a correction weighs: each model's distance from the plain stack, and last the stack."""

    SAVED_AS = ("centre", "gain", "low", "high", "usual_spread")

    centre: Tensor  # (..., 1, K, Z + 1), as are the others
    gain: Tensor  # brings one to about the size of 1, or less if the stack's errors are larger
    low: Tensor
    high: Tensor
    usual_spread: Tensor  # (..., 1, K)

    @classmethod
    def learn(cls, outputs: Outputs, plain: Tensor, noise: Tensor) -> "Deviations":
        """`noise` (1, K) is the typical size of the plain stack's errors."""
        values = _uncentred(outputs, plain)
        variance, centre = torch.var_mean(values, 0, correction=0, keepdim=True)
        gain = (variance + noise[..., None].square()).rsqrt()
        low, high = (values - centre).aminmax(dim=0, keepdim=True)
        if outputs.gaps is not None:  # a model that joins later must not switch the gates off
            unseen = torch.nn.functional.pad(outputs.gaps.all(0), (0, 1)) * 1e30
            low, high = low - unseen, high + unseen
        spread = (variance * gain.square())[..., :-1].mean(-1)
        return cls(centre, gain, low, high, spread + 1e-3)  # near-equal models' is only rounding

    def __call__(self, outputs: Outputs, plain: Tensor) -> Tensor:
        return _uncentred(outputs, plain) - self.centre

    def confidence(self, deviations: Tensor) -> Tensor:
        """The stack's level and the models' spread (..., N, K, 2), each within [-2, 2]."""
        scaled = deviations * self.gain
        level, spread = scaled[..., -1], scaled[..., :-1].square().mean(-1) / self.usual_spread
        return 2 * torch.stack([(level / 2).tanh(), (spread - 1) / (spread + 1)], -1)

    def fade(self, deviations: Tensor, conventions: Conventions) -> Tensor:
        """(..., N, K): 1 within the fit's range of every deviation, and 0 well beyond it."""
        gain = self.gain / conventions.deviation_margin
        return (1 - beyond_range(deviations, self.low, self.high, gain)[..., 0]).relu().square()


def _uncentred(outputs: Outputs, plain: Tensor) -> Tensor:
    both = torch.cat([outputs.values - plain[..., None], plain[..., None]], -1)
    return both / outputs.unit[..., None]


class NumberInputs(NamedTuple):
    """Rows as the planes see them, in standard units."""

    outputs: Outputs
    plain: Tensor  # (..., N, K)
    deviations: Tensor  # (..., N, K, Z + 1)
    confidence: Tensor  # (..., N, K, 2)
    x: Tensor | None  # what the gates read
    features: Features
    fade: Tensor  # (..., N, K)

    @classmethod
    def of(
        cls,
        outputs: Outputs,
        plain: Tensor,
        learnt: Deviations,
        x: Tensor | None,
        features: Features,
        conventions: Conventions,
    ) -> "NumberInputs":
        deviations = learnt(outputs, plain)
        fade = learnt.fade(deviations, conventions)
        fade = fade if features.fade is None else fade * features.fade
        return cls(outputs, plain, deviations, learnt.confidence(deviations), x, features, fade)


@dataclass  # torch 2.6 cannot export a call of a frozen one
class NumberPlanes:
    SAVED_AS = ("W", "w0", "bends", "silence")

    W: Tensor  # (..., F + 2, K, Z + 1): for the gates that all targets share, then for their own
    w0: Tensor  # (..., rows, K): for the constant, and then landmark by landmark for RBF features
    splines: Tensor | None = None  # (..., the geometry's basis, K)
    silence: Tensor | None = None  # (..., models with gaps, K)

    def slopes(self, inputs: NumberInputs) -> Tensor:
        """The weights (..., N, K, Z + 1) of the deviations."""
        W = self.W.double()
        shared, own = W[..., :-OWN_GATES, :, :], W[..., -OWN_GATES:, :, :]
        slopes = (inputs.features.gates @ shared.flatten(-2)).unflatten(-1, shared.shape[-2:])
        for gate in range(OWN_GATES):
            slopes = slopes + inputs.confidence[..., gate, None] * own[..., gate : gate + 1, :, :]
        return slopes

    def __call__(self, inputs: NumberInputs, gates: Gates, conventions: Conventions) -> Tensor:
        """The correction (..., N, K) in each row's own unit, before it fades."""
        w0, distances = self.w0.double(), inputs.features.distances
        correction = (self.slopes(inputs) * inputs.deviations).sum(-1) + w0[..., :1, :]
        if distances is not None and w0.shape[-2] > 1:
            correction = correction + rbf_sum(distances, w0[..., 1:, :], conventions)
        if self.splines is not None and inputs.x is not None and gates.geometry is not None:
            correction = correction + gates.geometry.basis(inputs.x) @ self.splines
        if self.silence is not None and inputs.outputs.flags is not None:
            correction = correction + inputs.outputs.flags @ self.silence
        return correction


@dataclass(frozen=True)
class NumberFormula:
    metadata: Metadata
    reader: PredictionReader
    start: PlainStack | None  # the prior of the plain stack; format 3 has none
    plain: PlainStack
    deviations: Deviations
    gates: Gates
    planes: NumberPlanes
    error: Tensor  # (..., 1, K): the typical held-out error of a row whose own unit is 1
    record: TrackRecord | None  # behind the averages' skill weights

    @classmethod
    def restore(cls, state: State, metadata: Metadata) -> "NumberFormula":
        return cls(
            metadata,
            PredictionReader.restore(state, metadata),
            restore(PlainStack, state, "start_"),
            restore(PlainStack, state, "plain_"),
            restore(Deviations, state, "terms_"),
            Gates.restore(state),
            restore(NumberPlanes, state, ""),
            state["error"],
            restore(TrackRecord, state, "record_"),
        )

    def tensors(self) -> dict[str, Tensor]:
        tensors = self.reader.tensors() | self.gates.tensors() | {"error": self.error}
        tensors |= flatten(self.start, "start_")
        tensors |= flatten(self.plain, "plain_") | flatten(self.deviations, "terms_")
        return tensors | flatten(self.planes, "") | flatten(self.record, "record_")

    @property
    def rare(self) -> None:
        return None

    def values(self, x: Tensor | None, scores: Tensor) -> Tensor:
        """(..., N, K)"""
        return self._values(self.inputs(x, scores))

    def terms(self, x: Tensor | None, scores: Tensor) -> Terms:
        """A task weighs the same deviations as the planes."""
        inputs, conventions = self.inputs(x, scores), self.metadata.conventions
        values, scaled = self._values(inputs), inputs.deviations * self.deviations.gain
        if conventions.fade_task_weights:
            scaled = scaled * inputs.fade[..., None]
        of_x = directions(self.gates, inputs.features, values.shape[-1], conventions)
        start = self.reader.units.undo((self.start or self.plain)(inputs.outputs, conventions))
        return Terms(values, scaled, of_x, values - start, self.error * inputs.outputs.unit)

    def weights(
        self, x: Tensor | None, scores: Tensor, slopes: Tensor | None, kept: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The weights (..., N, K, Z) of the predictions, and those."""
        return self.weights_for(self.inputs(x, scores), slopes, kept), self.reader.answers(scores)[
            0
        ]

    def mean(self, scores: Tensor) -> Tensor:
        outputs = self.reader(scores)
        counted = outputs.counted()
        return self.reader.units.undo((outputs.values * counted).sum(-1) / counted.sum(-1))

    def with_outcomes(
        self, scores: Tensor, targets: Tensor, weight: Tensor, decay: float
    ) -> dict[str, Tensor]:
        """The models' skill, once these rows have joined its record."""
        if self.record is None:
            return {}
        units = self.reader.units
        parts = self.reader(scores), units.of_targets(targets), self.error / units.scale, weight
        record = self.record.followed_by(track_record(*parts, self.metadata), decay)
        relative = record.relative_losses(self.metadata.number_loss)
        return flatten(record, "record_") | {
            "plain_relative_losses": relative,
            "start_relative_losses": relative,
        }

    def inputs(self, x: Tensor | None, scores: Tensor) -> NumberInputs:
        outputs, conventions = self.reader(scores), self.metadata.conventions
        x = self.reader.gate_columns(x, outputs)
        plain, features = self.plain(outputs, conventions), self.gates(x, outputs.values[..., 0, :])
        return NumberInputs.of(outputs, plain, self.deviations, x, features, conventions)

    def weights_for(
        self, inputs: NumberInputs, effects: Tensor | None = None, kept: Tensor | float = 1.0
    ) -> Tensor:
        """(..., N, K, Z), with the slopes (..., N, Z + 1) of any random effects."""
        conventions, fade = self.metadata.conventions, inputs.fade[..., None]
        slopes = self.planes.slopes(inputs) * fade * kept
        if effects is not None:
            unit = (self.error / self.reader.units.scale)[..., None]
            own = effects[..., None, :] * self.deviations.gain * unit
            slopes = slopes + (own * fade if conventions.fade_task_weights else own)
        of_distances, of_plain = slopes[..., :-1], slopes[..., -1:]
        left = kept + of_plain - of_distances.sum(-1, keepdim=True)
        weights = of_distances + left * self.plain.row_weights(inputs.outputs, conventions)
        if isinstance(kept, Tensor) and self.start is not None:
            weights = weights + (1 - kept) * self.start.row_weights(inputs.outputs, conventions)
        imputation, gaps = self.reader.imputation, inputs.outputs.gaps
        return (
            weights if imputation is None or gaps is None else imputation.hand_back(weights, gaps)
        )

    def _values(self, inputs: NumberInputs) -> Tensor:
        correction = self.planes(inputs, self.gates, self.metadata.conventions)
        return self.reader.units.undo(inputs.plain + inputs.fade * inputs.outputs.unit * correction)


def track_record(
    outputs: Outputs, targets: Tensor, noise: Tensor, weight: Tensor, metadata: Metadata
) -> TrackRecord:
    """The models' losses on these rows, under each of the weights (..., N). Quantiles share one."""
    loss, unit = metadata.number_loss, (noise * outputs.unit).mT
    median, _ = median_and_spread(outputs.values, outputs.counted(), metadata.conventions)
    values = torch.cat([outputs.values, median[..., None]], 2).permute(2, 1, 0)
    losses = (loss.value(values / unit, targets.mT / unit) * unit**loss.degree).permute(2, 1, 0)
    losses = losses if metadata.quantiles is None else losses.mean(1, keepdim=True)
    answered = torch.ones_like(losses[..., :-1]) if outputs.gaps is None else ~outputs.gaps
    return TrackRecord.of(losses[..., :-1], losses[..., -1:], answered, weight)
