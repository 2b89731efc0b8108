"""A fitted head, from x and the scores to logits and explanations."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...tracing import readable
from ..gates.features import Features, Gates
from ..metadata import Metadata
from ..state import State, flatten, restore
from ..tasks.terms import Terms, directions
from . import scale
from .logs import LogReader
from .planes import ClassPlanes, Opinions
from .shortlist import with_mean


class Choice(NamedTuple):
    planes: ClassPlanes
    fallback: ClassPlanes | None  # the rare classes' planes, which were fitted on all classes

    @classmethod
    def restore(cls, state: State, prefix: str) -> "Choice":
        fallback = restore(ClassPlanes, state, prefix + "fallback_")
        return cls(restore(ClassPlanes, state, prefix), fallback)

    def tensors(self, prefix: str) -> dict[str, Tensor]:
        return flatten(self.planes, prefix) | flatten(self.fallback, prefix + "fallback_")


@dataclass(frozen=True)
class ClassFormula:
    metadata: Metadata
    reader: LogReader
    unit: Tensor  # (..., 1, 1, Z): of each model's log transform
    pools: Tensor  # (..., 1, Z, P): the models' weights in the opinion pools
    gates: Gates
    rare: Tensor  # (..., K) bool
    gated: Choice
    ungated: Choice | None  # for rows far from those of the fit

    @classmethod
    def restore(cls, state: State, metadata: Metadata) -> "ClassFormula":
        return cls(
            metadata,
            LogReader.restore(state, metadata),
            state["unit"],
            state["pools"],
            Gates.restore(state),
            state["rare"],
            Choice.restore(state, ""),
            Choice.restore(state, "ungated_") if "ungated_W" in state else None,
        )

    def tensors(self) -> dict[str, Tensor]:
        tensors = {"unit": self.unit, "pools": self.pools, "rare": self.rare}
        tensors |= self.reader.tensors() | self.gates.tensors()
        ungated = {} if self.ungated is None else self.ungated.tensors("ungated_")
        return tensors | self.gated.tensors("") | ungated

    def values(self, x: Tensor | None, scores: Tensor) -> Tensor:
        """The logits (..., N, K)."""
        return self._logits(*self.inputs(x, scores))

    def terms(self, x: Tensor | None, scores: Tensor) -> Terms:
        """A task weighs each model's log transform. The fit started from logits of 0."""
        features, opinions = self.inputs(x, scores)
        logits = self._logits(features, opinions)
        of_x = directions(self.gates, features, logits.shape[-1], self.metadata.conventions)
        logs = opinions.transforms[..., 1].expand(*logits.shape, -1)
        return Terms(logits, logs, of_x.to(logits.dtype), logits)

    def weights(
        self, x: Tensor | None, scores: Tensor, slopes: Tensor | None, kept: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The weights (..., N, K, Z) of 2p - 1, and that itself."""
        features, opinions = self.inputs(x, scores)
        signed, dtype = opinions.transforms[..., 0], opinions.transforms.dtype
        pools = self.pools.to(dtype)
        slope_at_half = 1.0 if self.metadata.problem.exclusive_logs else 2.0  # of a log, in 2p - 1
        log_ratio = _ratio(opinions.transforms[..., 1], signed, slope_at_half / self.unit.to(dtype))
        pool_ratio = _ratio(opinions.pooled, signed @ pools, slope_at_half)

        def weights_under(planes: ClassPlanes) -> Tensor:
            plain, of_logs = planes.weights(features).to(dtype).unbind(-1)
            of_pools = planes.pools.to(dtype)[..., None, None, :]
            return plain + of_logs * log_ratio + (pool_ratio * of_pools) @ pools.mT

        def weights_of(choice: Choice) -> Tensor:
            weights = weights_under(choice.planes)
            if choice.fallback is None:
                return weights
            return weights_under(choice.fallback).where(self.rare[..., None, :, None], weights)

        weights = weights_of(self.gated)
        if self.ungated is not None and (faded := _faded(features)) is not None:
            weights = weights + faded.to(dtype)[..., None] * (weights_of(self.ungated) - weights)
        if slopes is not None:
            weights = weights * kept
            weights = weights + slopes.to(dtype)[..., None, :] * log_ratio
        return self.reader.hand_back(weights, scores), signed

    def mean(self, scores: Tensor) -> Tensor:
        """The logits of the mean of the answering models' probabilities."""
        problem, (logs, _) = self.metadata.problem, self.reader(scores)
        p = with_mean(
            scale.probabilities(logs, problem.exclusive_logs), ~problem.gaps(scores).all(1)
        )
        p = p[..., -1].expand(-1, problem.width)
        return p.clamp_min(1e-15).log() if problem.exclusive_logs else p.logit(1e-15)

    def with_outcomes(
        self, scores: Tensor, targets: Tensor, weight: Tensor, decay: float
    ) -> dict[str, Tensor]:
        return {}

    def inputs(self, x: Tensor | None, scores: Tensor) -> tuple[Features, Opinions]:
        """What the planes are gated by, and what they weigh."""
        exclusive, conventions = self.metadata.problem.exclusive_logs, self.metadata.conventions
        logs, flags = self.reader(scores)
        p = scale.probabilities(logs, exclusive)
        transforms = scale.transforms(logs, p, self.unit.to(logs.dtype), exclusive, conventions)
        pooled = scale.pooled_logs(logs, p, self.pools.to(logs.dtype), exclusive, conventions)
        confidence = scale.confidence(logs, p, exclusive, conventions)
        features = self.gates(self.reader.gate_columns(x, logs, flags), confidence)
        return features, Opinions(transforms, pooled, flags)

    def _logits(self, features: Features, opinions: Opinions) -> Tensor:
        logits, faded = self._logits_of(self.gated, features, opinions), _faded(features)
        if self.ungated is None or faded is None:
            return logits
        ungated = self._logits_of(self.ungated, features, opinions)
        return logits + faded.to(logits.dtype) * (ungated - logits)

    def _logits_of(self, choice: Choice, features: Features, opinions: Opinions) -> Tensor:
        logits = choice.planes(features, opinions, self.metadata.conventions)
        if choice.fallback is None:
            return logits
        fallback = choice.fallback(features, opinions, self.metadata.conventions)
        exclusive = self.metadata.problem.exclusive_logs
        return with_rare(logits, fallback, self.rare[..., None, :], exclusive)


def with_rare(logits: Tensor, fallback: Tensor, rare: Tensor, exclusive: bool) -> Tensor:
    if exclusive:  # the common classes share out just what the fallback gives them together
        fallback = fallback + _log_mass(logits, rare) - _log_mass(fallback, rare)
    return fallback.where(rare, logits)


def _faded(features: Features) -> Tensor | None:
    """How far (..., N, 1) each row falls back to the ungated planes. None if it is sure that none
    does, which spares evaluating them."""
    fade = features.fade
    return None if fade is None or (readable(fade) and (fade == 1).all()) else 1 - fade


def _log_mass(logits: Tensor, left_out: Tensor) -> Tensor:
    return logits.masked_fill(left_out, -1e30).logsumexp(-1, keepdim=True)


def _ratio(log: Tensor, signed: Tensor, limit: Tensor | float) -> Tensor:
    """log / signed, where both pass through 0 together."""
    clear = signed.abs() > torch.finfo(signed.dtype).eps ** (1 / 3)
    return torch.where(clear, log / signed.where(clear, 1), limit)
