"""A fitted head, from x and the scores to logits and explanations."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...tracing import readable
from ..facts import Facts
from ..gates.features import Features, Gates
from ..tasks.terms import Terms, directions
from ..tensors import State, flatten, restore
from . import scale
from .planes import Outputs, Planes


class Choice(NamedTuple):
    planes: Planes
    fallback: Planes | None  # the rare classes' planes, which all classes had a say in

    @classmethod
    def restore(cls, state: State, prefix: str) -> "Choice":
        return cls(restore(Planes, state, prefix), restore(Planes, state, prefix + "fallback_"))

    def tensors(self, prefix: str) -> dict[str, Tensor]:
        return flatten(self.planes, prefix) | flatten(self.fallback, prefix + "fallback_")


@dataclass(frozen=True)
class Combiner:
    reading: scale.Reading
    exclusive: bool  # the logs are log-probabilities, not log-odds
    unit: Tensor  # (..., 1, 1, Z): of each model's log view
    pools: Tensor  # (..., 1, Z, P): the weights of the pooled probabilities
    gates: Gates
    rare: Tensor  # (..., K) bool
    gated: Choice
    ungated: Choice | None  # for rows far from those of the fit

    @classmethod
    def restore(cls, state: State, facts: Facts) -> "Combiner":
        form = facts.form
        return cls(
            scale.Reading(facts.kinds, form.softmax, state["score_centre"], state["score_gain"]),
            form.exclusive_logs,
            state["unit"],
            state["pools"],
            Gates.restore(state),
            state["rare"],
            Choice.restore(state, ""),
            Choice.restore(state, "ungated_") if "ungated_W" in state else None,
        )

    def tensors(self) -> dict[str, Tensor]:
        tensors = {"unit": self.unit, "pools": self.pools, "rare": self.rare}
        tensors |= flatten(self.reading, "score_") | flatten(self.gates, "")
        ungated = {} if self.ungated is None else self.ungated.tensors("ungated_")
        return tensors | self.gated.tensors("") | ungated

    def values(self, x: Tensor | None, scores: Tensor) -> Tensor:
        """The logits (..., N, K)."""
        return self._logits(*self.inputs(x, scores))

    def task_terms(self, x: Tensor | None, scores: Tensor) -> Terms:
        """A task weighs each model's log view."""
        features, outputs = self.inputs(x, scores)
        logits = self._logits(features, outputs)
        gates = directions(self.gates, features, logits.shape[-1]).to(logits.dtype)
        return Terms(logits, outputs.views[..., 1].expand(*logits.shape, -1), gates)

    def parts(
        self, x: Tensor | None, scores: Tensor, slopes: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The weights (..., N, K, Z) of 2p - 1, their contributions, and the offset."""
        features, outputs = self.inputs(x, scores)
        signed, dtype = outputs.views[..., 0], outputs.views.dtype
        pools = self.pools.to(dtype)
        slope_at_half = 1.0 if self.exclusive else 2.0  # of a log, in 2p - 1
        log_ratio = _ratio(outputs.views[..., 1], signed, slope_at_half / self.unit.to(dtype))
        pool_ratio = _ratio(outputs.pooled, signed @ pools, slope_at_half)

        def weights_under(planes: Planes) -> Tensor:
            plain, of_logs = planes.weights(features).to(dtype).unbind(-1)
            shares = planes.shares.to(dtype)[..., None, None, :]
            return plain + of_logs * log_ratio + (pool_ratio * shares) @ pools.mT

        def weights_of(choice: Choice) -> Tensor:
            weights = weights_under(choice.planes)
            if choice.fallback is None:
                return weights
            return weights_under(choice.fallback).where(self.rare[..., None, :, None], weights)

        weights = weights_of(self.gated)
        if self.ungated is not None and (doubt := _doubt(features)) is not None:
            weights = weights + doubt.to(dtype)[..., None] * (weights_of(self.ungated) - weights)
        if slopes is not None:
            weights = weights + slopes[..., None, :] * log_ratio
        contributions = weights * signed
        return weights, contributions, self._logits(features, outputs) - contributions.sum(-1)

    def inputs(self, x: Tensor | None, scores: Tensor) -> tuple[Features, Outputs]:
        """What the planes are gated by, and what they weigh."""
        logs, exclusive = self.reading.logs(scores), self.exclusive
        p = scale.probabilities(logs, exclusive)
        views = scale.views(logs, p, self.unit.to(logs.dtype), exclusive)
        pooled = scale.pooled_logs(logs, p, self.pools.to(logs.dtype), exclusive)
        return self.gates(x, scale.confidence(logs, p, exclusive)), Outputs(views, pooled)

    def _logits(self, features: Features, outputs: Outputs) -> Tensor:
        logits, doubt = self._logits_of(self.gated, features, outputs), _doubt(features)
        if self.ungated is None or doubt is None:
            return logits
        ungated = self._logits_of(self.ungated, features, outputs)
        return logits + doubt.to(logits.dtype) * (ungated - logits)

    def _logits_of(self, choice: Choice, features: Features, outputs: Outputs) -> Tensor:
        logits = choice.planes(features, outputs)
        if choice.fallback is None:
            return logits
        fallback = choice.fallback(features, outputs)
        return with_rare(logits, fallback, self.rare[..., None, :], self.exclusive)


def with_rare(logits: Tensor, fallback: Tensor, rare: Tensor, exclusive: bool) -> Tensor:
    if exclusive:  # the common classes share out just what the fallback gives them together
        fallback = fallback + _log_mass(logits, rare) - _log_mass(fallback, rare)
    return fallback.where(rare, logits)


def _doubt(features: Features) -> Tensor | None:
    """How far (..., N, 1) each row falls back to the ungated planes. None if it is sure that none
    does, which spares evaluating them."""
    trust = features.trust
    return None if trust is None or (readable(trust) and (trust == 1).all()) else 1 - trust


def _log_mass(logits: Tensor, left_out: Tensor) -> Tensor:
    return logits.masked_fill(left_out, -1e30).logsumexp(-1, keepdim=True)


def _ratio(view: Tensor, signed: Tensor, limit: Tensor | float) -> Tensor:
    """view / signed, where both pass through 0 together."""
    clear = signed.abs() > torch.finfo(signed.dtype).eps ** (1 / 3)
    return torch.where(clear, view / signed.where(clear, 1), limit)
