"""Estimate the full ensemble's logits from the models that have run.

The one fitted head serves every stage. A model that has not run is replaced by a mixture of the
others' probabilities and the uniform ones, and a gate that has not run by its mean. Then

    logits = share * (head + shift) + sum over the seen models of (a * (2p - 1) + b * log 2p)

with the shares that come nearest to the full ensemble's probabilities, which calibrates them.
Last comes a correction for each class.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...head import SHMHead, quietly, translator_of
from ...head.linear.designs import SharedWeights
from ...head.linear.losses import Softmax
from ...head.linear.solver import LinearModel, minimise
from ...head.tasks import tasks_keyword
from .correction import DEPTH, corrected
from .plan import Estimate

MIXTURE_ROUNDS = 25
TOLERANCE = 1e-3
LEAST = 1e-7  # of a probability. Saved plans are evaluated with it, so it never changes.


@dataclass(frozen=True)
class KnownRows:
    """Some rows, as the head takes them. A model that has not run has any valid scores."""

    x: Tensor | None
    scores: Tensor  # (N, Z, K), or (N, Z) for two classes
    tasks: Any = None

    def take(self, rows: Tensor) -> "KnownRows":
        x, tasks = None if self.x is None else self.x[rows], self.tasks
        if tasks is not None:
            tasks = tasks[
                rows.to(tasks.device) if isinstance(tasks, Tensor) else rows.cpu().numpy()
            ]
        return KnownRows(x, self.scores[rows], tasks)


class Stages:
    """The head, with a column for each class, even where the models give one for two."""

    def __init__(self, head: SHMHead, centre: list[float]) -> None:
        self.head, self.translator, self.centre = head, translator_of(head), centre

    @quietly()
    def logits(self, estimate: Estimate | None, known: KnownRows) -> Tensor:
        """(N, K). Without an estimate, the full ensemble's."""
        if estimate is None:
            return paired(self.head(known.x, known.scores, **tasks_keyword(known.tasks)))
        logs = self.logs(known.scores)[..., estimate.seen]
        head = self.logits(None, self._filled(estimate, known, logs))
        share, *others = estimate.shares
        shifted = head + head.new_tensor(estimate.shift or 0)
        logits = share * shifted + (_transforms(logs).flatten(2) * head.new_tensor(others)).sum(2)
        return corrected(logits, logs, estimate.correction) if estimate.correction else logits

    @quietly()
    def weights(self, estimate: Estimate | None, known: KnownRows) -> Tensor:
        """The weights (N, K, Z) of 2p - 1. A stand-in's goes to the models that it is made of."""
        if estimate is None:
            weights = self.head.explain(known.x, known.scores, **tasks_keyword(known.tasks)).weights
            return weights if weights.ndim == 3 else torch.stack([weights, weights], 1) / 2
        logs = self.logs(known.scores)[..., estimate.seen]
        of_head = self.weights(None, self._filled(estimate, known, logs))
        passed_on = (of_head[:, :, None] * logs.new_tensor(estimate.mixture[:-1])).sum(3)
        signed, of_log = _transforms(logs).unbind(3)
        clear = signed.abs() > 1e-3  # both transforms pass through 0 at p = 1/2, with a slope of 1
        ratio = torch.where(clear, of_log / signed.where(clear, 1), 1)
        a, b = logs.new_tensor(estimate.shares[1:]).view(-1, 2).T
        weights = torch.zeros_like(of_head)
        weights[..., estimate.seen] = estimate.shares[0] * passed_on + a + b * ratio
        return weights.masked_fill(_silent(known.scores), 0)

    def learn(self, seen: list[int], gated: bool, known: KnownRows, full: Tensor) -> Estimate:
        """The estimate that is nearest to the `full` logits. It needs no labels."""
        every_log = self.logs(known.scores)
        logs = every_log[..., seen]
        estimate = Estimate(seen, _learn_mixture(every_log.exp(), seen).tolist(), [], [])
        filled = self._filled(estimate, known, logs)
        head = self.logits(None, filled)
        if not gated:
            blind = self.logits(None, self._without_gate(filled))
            shift = (head - blind).mean(0)
            estimate, head = replace(estimate, shift=shift.tolist()), blind + shift

        columns = torch.cat([head.mT[None], _transforms(logs).flatten(2).permute(2, 1, 0)]).double()
        target = full.double().softmax(1).mT
        prior = torch.eye(len(columns), dtype=target.dtype, device=target.device)[0]
        rows = target, torch.ones_like(target[None, :1]), torch.zeros_like(target)
        model = LinearModel(SharedWeights(columns), Softmax(), *rows, torch.ones_like(prior), prior)
        return replace(estimate, shares=minimise(model, None, TOLERANCE).coefficients[0].tolist())

    def logs(self, scores: Tensor) -> Tensor:
        """Each model's log-probabilities (N, K, Z). One that gave no answer is undecided, since
        the head's stand-in for it reads models that may not have run."""
        logs = self.translator.logs(scores)
        return logs.masked_fill(_silent(scores), -math.log(logs.shape[1]))

    def scores(self, p: Tensor) -> Tensor:
        """Scores of each model's own kind that the head reads as the probabilities (N, K, Z)."""
        return self.translator.scores(p.clamp(LEAST**2, 1).log())

    def _filled(self, estimate: Estimate, known: KnownRows, logs: Tensor) -> KnownRows:
        sources = _with_uniform(logs.exp().nan_to_num())  # so that the head names a faulty model
        scores = self.scores((sources[..., None] * logs.new_tensor(estimate.mixture)).sum(2))
        scores[:, estimate.seen] = known.scores[:, estimate.seen]
        filled = replace(known, scores=scores)
        return self._without_gate(filled) if estimate.shift else filled

    def _without_gate(self, known: KnownRows) -> KnownRows:
        centre = known.scores.new_tensor(self.centre)
        return replace(known, x=centre.expand(len(known.scores), -1))


def paired(logits: Tensor) -> Tensor:
    return logits if logits.ndim == 2 else torch.stack([-logits, logits], 1) / 2


def lead(logits: Tensor) -> Tensor:
    """By how much each row's likeliest class beats the next."""
    return -logits.topk(2).values.diff()[:, 0]


def _silent(scores: Tensor) -> Tensor:
    """(N, 1, Z)"""
    return (scores.isnan().any(2) if scores.ndim == 3 else scores.isnan())[:, None]


def _transforms(logs: Tensor) -> Tensor:
    """2p - 1 and log 2p, as (N, K, Z, 2). For two classes, the second is half the log-odds."""
    centred = (logs - logs.flip(1)) / 2 if logs.shape[1] == 2 else logs + math.log(2)
    return torch.stack([2 * logs.exp() - 1, centred.clamp(-DEPTH, DEPTH)], 3)


def _with_uniform(p: Tensor) -> Tensor:
    return torch.cat([p, torch.full_like(p[..., :1], 1 / p.shape[1])], 2)


def _learn_mixture(p: Tensor, seen: list[int]) -> Tensor:
    """The mixture of least cross-entropy for each model, by expectation-maximisation."""
    sources, wanted = _with_uniform(p[..., seen]).flatten(0, 1), p.flatten(0, 1)
    mixture = p.new_full((len(seen) + 1, p.shape[2]), 1 / (len(seen) + 1))
    for _ in range(MIXTURE_ROUNDS):
        credit = mixture * (sources.T @ (wanted / (sources @ mixture + LEAST)))
        mixture = credit / credit.sum(0)
    mixture[:, seen] = torch.eye(len(seen) + 1, len(seen), dtype=p.dtype, device=p.device)
    return mixture
