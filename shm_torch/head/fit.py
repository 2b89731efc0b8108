"""A fitted head, from the logs of the base outputs to logits and explanations."""

from dataclasses import dataclass

import torch
from torch import Tensor

from . import scale
from .features import Features, Gates
from .planes import Outputs, Planes


@dataclass(frozen=True)
class Fit:
    """`exclusive`, in the methods, says that the logs are log-probabilities, not log-odds."""

    unit: Tensor  # (..., 1, 1, Z): of each model's log view
    pools: Tensor  # (..., 1, Z, P): the weights of the pooled probabilities
    gates: Gates
    planes: Planes
    rare: Tensor  # (..., K) bool
    fallback: Planes | None = None  # the rare classes' planes, which all classes had a say in

    def logits(self, x: Tensor | None, logs: Tensor, exclusive: bool) -> Tensor:
        """(..., N, K)"""
        return self._logits(*self._inputs(x, logs, exclusive), exclusive)

    def explain(self, x: Tensor | None, logs: Tensor, exclusive: bool) -> tuple[Tensor, ...]:
        """The weights (..., N, K, Z) of 2p - 1, their contributions, and the offset."""
        features, outputs = self._inputs(x, logs, exclusive)
        signed, pools = outputs.views[..., 0], self.pools.to(logs.dtype)
        slope_at_half = 1.0 if exclusive else 2.0  # of a log, in 2p - 1
        log_ratio = _ratio(outputs.views[..., 1], signed, slope_at_half / self.unit.to(logs.dtype))
        pool_ratio = _ratio(outputs.pooled, signed @ pools, slope_at_half)

        def weights_under(planes: Planes) -> Tensor:
            plain, of_logs = planes.weights(features).to(logs.dtype).unbind(-1)
            shares = planes.shares.to(logs.dtype)[..., None, None, :]
            return plain + of_logs * log_ratio + (pool_ratio * shares) @ pools.mT

        weights = weights_under(self.planes)
        if self.fallback is not None:
            weights = weights_under(self.fallback).where(self.rare[..., None, :, None], weights)
        contributions = weights * signed
        offset = self._logits(features, outputs, exclusive) - contributions.sum(-1)
        return weights, contributions, offset

    def _inputs(self, x: Tensor | None, logs: Tensor, exclusive: bool) -> tuple[Features, Outputs]:
        p = scale.probabilities(logs, exclusive)
        views = scale.views(logs, p, self.unit.to(logs.dtype), exclusive)
        pooled = scale.pooled_logs(logs, p, self.pools.to(logs.dtype), exclusive)
        return self.gates(x, scale.confidence(logs, p, exclusive)), Outputs(views, pooled)

    def _logits(self, features: Features, outputs: Outputs, exclusive: bool) -> Tensor:
        logits = self.planes(features, outputs)
        if self.fallback is None:
            return logits
        fallback, rare = self.fallback(features, outputs), self.rare[..., None, :]
        if exclusive:  # the common classes share out just what the fallback gives them together
            fallback = fallback + _log_mass(logits, rare) - _log_mass(fallback, rare)
        return fallback.where(rare, logits)


def _log_mass(logits: Tensor, left_out: Tensor) -> Tensor:
    return logits.masked_fill(left_out, -1e30).logsumexp(-1, keepdim=True)


def _ratio(view: Tensor, signed: Tensor, limit: Tensor | float) -> Tensor:
    """view / signed, where both pass through 0 together."""
    clear = signed.abs() > torch.finfo(signed.dtype).eps ** (1 / 3)
    return torch.where(clear, view / signed.where(clear, 1), limit)
