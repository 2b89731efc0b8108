"""From the predictions as they come, gaps included, to standard units: those of each target, and
where the errors' sizes differ widely, those of each row."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..error_scale import ErrorScale
from ..imputation import Imputation, gap_columns, join_columns, silent
from ..metadata import Metadata
from ..rows.sampling import learning_rows
from ..state import State, flatten, restore
from ..statistics import weighted_mean, weighted_quantile
from .averages import median_and_spread

# Rows get their own units if that gains so much log-likelihood for each. Squares need four times
# as much, since a few large errors show them a gain that new rows do not repeat.
LEAST_GAIN = 0.15
DELIVERED = 0.4  # and this share, or for squares twice it, of the gain that the units promise
LEAST_ROWS = 30  # to learn them from


@dataclass  # torch 2.6 cannot export a call of a frozen one
class Units:
    SAVED_AS = ("centre", "scale")

    centre: Tensor  # (..., 1, K)
    scale: Tensor  # (..., 1, K)

    @classmethod
    def learn(cls, targets: Tensor, predictions: Tensor, weight: Tensor) -> "Units":
        """From targets (N, K) and predictions (N, K, Z). A constant target has no scale of its
        own, and takes that of the models' errors."""
        share = weight[None] / weight.sum()
        centre = targets[:1] + share @ (targets - targets[:1])  # exact if they are constant
        scale = (share @ (targets - centre).square()).sqrt()
        errors = (predictions - centre[..., None]).abs().nanmean((0, 2))[None]
        return cls(centre, scale.where(scale > 0, errors.where(errors > 0, 1)))

    def of_targets(self, targets: Tensor) -> Tensor:
        """(..., N, K)"""
        return (targets.double() - self.centre) / self.scale

    def of_predictions(self, predictions: Tensor) -> Tensor:
        """(..., N, K, Z)"""
        return (predictions - self.centre[..., None]) / self.scale[..., None]

    def undo(self, values: Tensor) -> Tensor:
        return self.centre + self.scale * values


class Outputs(NamedTuple):
    """The models' predictions in each target's standard units."""

    values: Tensor  # (..., N, K, Z), with stand-ins in the gaps
    gaps: Tensor | None  # (..., N, K or 1, Z)
    flags: Tensor | None  # (..., N, models with gaps)
    unit: Tensor  # (..., N, K): each row's own

    def counted(self) -> Tensor:
        """1 for the answers, and in a row that has none, for their stand-ins."""
        if self.gaps is None:
            return torch.ones_like(self.values[..., :1, :])
        return (~self.gaps | self.gaps.all(-1, keepdim=True)).double()


@dataclass(frozen=True)
class PredictionReader:
    metadata: Metadata
    units: Units
    imputation: Imputation | None = None  # if gaps are allowed
    row_scale: ErrorScale | None = None

    @classmethod
    def learn(
        cls,
        scores: Tensor,
        targets: Tensor,
        weight: Tensor,
        metadata: Metadata,
        seed: int,
        own_units: bool = True,
    ) -> "PredictionReader":
        reader = cls(metadata, Units.learn(targets, scores.double().mT, weight))
        row_scale = reader._learn_row_scale(scores, targets, weight, seed) if own_units else None
        if row_scale is not None:
            # Centre on the rows of small errors, or the centre would take all of their digits.
            precision = weight / replace(reader, row_scale=row_scale)(scores).unit.mT.square()
            shift = weighted_mean(reader.units.of_targets(targets).mT, precision).mT
            units = Units(reader.units.undo(shift), reader.units.scale)
            shift = shift[:, : row_scale.low.shape[1]]
            row_scale = replace(row_scale, low=row_scale.low - shift, high=row_scale.high - shift)
            reader = cls(metadata, units, None, row_scale)
        if metadata.gappy is None:
            return reader
        outputs = reader(scores)
        assert outputs.gaps is not None
        precision = weight / outputs.unit.square().mean(1)
        return replace(reader, imputation=Imputation.learn(outputs.values, outputs.gaps, precision))

    @classmethod
    def restore(cls, state: State, metadata: Metadata) -> "PredictionReader":
        return cls(
            metadata,
            restore(Units, state, "units_"),
            restore(Imputation, state, "imputation_"),
            restore(ErrorScale, state, "row_scale_"),
        )

    def tensors(self) -> dict[str, Tensor]:
        tensors = flatten(self.units, "units_") | flatten(self.imputation, "imputation_")
        return tensors | flatten(self.row_scale, "row_scale_")

    def answers(self, scores: Tensor) -> tuple[Tensor, Tensor | None]:
        """The predictions (..., N, K or 1, Z) with zeros in their gaps, and those. A model's own
        quantiles are put in order."""
        values, gaps = scores.double().mT, None
        if self.metadata.gappy is not None:
            gaps = silent(self.metadata.problem.gaps(scores), self.imputation)
            values = values.masked_fill(gaps, 0)
        return values if self.metadata.quantiles is None else values.sort(-2).values, gaps

    def __call__(self, scores: Tensor) -> Outputs:
        answers, gaps = self.answers(scores)
        values, flags = self.units.of_predictions(answers), None
        if gaps is not None:
            values = values.masked_fill(gaps, 0)
            values = values if self.imputation is None else self.imputation(values, gaps)
            flagged = self.metadata.flagged
            flags = gaps[..., flagged].double().mean(-2) if flagged else None
        outputs = Outputs(values, gaps, flags, torch.ones_like(values[..., 0]))
        if self.row_scale is None:
            return outputs
        return outputs._replace(
            unit=outputs.unit * self.row_scale(*self._level_and_spread(outputs))
        )

    def gate_columns(self, x: Tensor | None, outputs: Outputs) -> Tensor | None:
        return join_columns(x, gap_columns(outputs.flags, self.metadata.conventions))

    def _level_and_spread(self, outputs: Outputs) -> tuple[Tensor, Tensor]:
        """Quantiles share one of each, and the width of their band counts as spread."""
        level, spread = median_and_spread(
            outputs.values, outputs.counted(), self.metadata.conventions
        )
        if self.metadata.quantiles is None:
            return level, spread
        width = (level[..., -1:] - level[..., :1]) / 3
        return level.mean(-1, keepdim=True), spread.mean(-1, keepdim=True) + width

    def _learn_row_scale(
        self, scores: Tensor, targets: Tensor, weight: Tensor, seed: int
    ) -> ErrorScale | None:
        """With a typical value of 1. Quantiles always get one, as it sets their distances."""
        if len(weight) < LEAST_ROWS:
            return None
        some = learning_rows(weight, seed)
        outputs, weight = self(scores[some]), weight[some]
        level, spread = self._level_and_spread(outputs)
        if outputs.gaps is not None:
            weight = weight * (~outputs.gaps.all(2)).double().amin(1).clamp_min(1e-9)
        errors = self.units.of_targets(targets[some])[:, : level.shape[1]] - level
        # Rows count alike here, or heavy weights on the small ones would hide the large ones.
        even = (weight / weighted_quantile(weight, torch.ones_like(weight), 0.1)).clamp_max(1)
        errors = errors - weighted_quantile(errors.mT, even, 0.5).mT
        scale = ErrorScale.learn(level, spread, None, errors, even[None])
        scale.coefficients = scale.coefficients[0]
        logs = scale(level, spread).log().mT
        typical = weighted_mean(logs, even)
        units, degree = (logs - typical).exp(), self.metadata.number_loss.degree

        def log_size(values: Tensor) -> Tensor:
            return weighted_mean(values.abs() ** degree, even).log() / degree

        # Rare large errors among near-zero ones promise a large gain too, but do not deliver it.
        gain, promised = log_size(errors.mT) - log_size(errors.mT / units), log_size(units)
        wide = gain > (DELIVERED * degree * promised).clamp_min(LEAST_GAIN * degree**2)
        if self.metadata.quantiles is not None:
            wide = torch.ones_like(wide)
        scale.coefficients[0, :, :1] -= typical
        return replace(scale, coefficients=scale.coefficients * wide) if wide.any() else None
