"""A fitted head, from x and the scores to logits and explanations."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..facts import Facts
from ..gates.features import Features, Gates
from ..tasks.terms import Terms, directions
from ..tensors import State, flatten, restore
from . import scale
from .planes import Outputs, Planes


@dataclass(frozen=True)
class Combiner:
    reading: scale.Reading
    exclusive: bool  # the logs are log-probabilities, not log-odds
    unit: Tensor  # (..., 1, 1, Z): of each model's log view
    pools: Tensor  # (..., 1, Z, P): the weights of the pooled probabilities
    gates: Gates
    planes: Planes
    rare: Tensor  # (..., K) bool
    fallback: Planes | None = None  # the rare classes' planes, which all classes had a say in

    @classmethod
    def restore(cls, state: State, facts: Facts) -> "Combiner":
        form = facts.form
        return cls(
            scale.Reading(facts.kinds, form.softmax, state["score_centre"], state["score_gain"]),
            form.exclusive_logs,
            state["unit"],
            state["pools"],
            Gates.restore(state),
            restore(Planes, state, ""),
            state["rare"],
            restore(Planes, state, "fallback_"),
        )

    def tensors(self) -> dict[str, Tensor]:
        tensors = {"unit": self.unit, "pools": self.pools, "rare": self.rare}
        tensors |= flatten(self.reading, "score_") | flatten(self.gates, "")
        return tensors | flatten(self.planes, "") | flatten(self.fallback, "fallback_")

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

        weights = weights_under(self.planes)
        if self.fallback is not None:
            weights = weights_under(self.fallback).where(self.rare[..., None, :, None], weights)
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
        logits = self.planes(features, outputs)
        if self.fallback is None:
            return logits
        fallback, rare = self.fallback(features, outputs), self.rare[..., None, :]
        if self.exclusive:  # the common classes share out just what the fallback gives them
            fallback = fallback + _log_mass(logits, rare) - _log_mass(fallback, rare)
        return fallback.where(rare, logits)


def _log_mass(logits: Tensor, left_out: Tensor) -> Tensor:
    return logits.masked_fill(left_out, -1e30).logsumexp(-1, keepdim=True)


def _ratio(view: Tensor, signed: Tensor, limit: Tensor | float) -> Tensor:
    """view / signed, where both pass through 0 together."""
    clear = signed.abs() > torch.finfo(signed.dtype).eps ** (1 / 3)
    return torch.where(clear, view / signed.where(clear, 1), limit)
