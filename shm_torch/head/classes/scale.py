"""Put the base models' outputs on one scale, whatever kind each gives.

Outputs become *logs* (..., N, K, Z): log-probabilities if the K classes exclude each other, and
otherwise the log-odds of each label. Two classes are one label. The head weighs two *transforms* of
each log: 2p - 1, and the log itself, clipped and scaled to about the same size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..metadata import Conventions, Metadata
from ..state import State, flatten, restore
from .raw_scores import RAW, Recalibration

KINDS = ("probability", "log_probability", "logit", "score")
SLACK = 0.02  # how far half precision can move a probability, or a sum of them
SCORE_SIZE = 2.0  # a score of unknown scale becomes a logit of this root mean square
NEAR_CERTAIN = -0.1  # as a log-probability
DECISIVE = 3.0  # a gain in log-likelihood that chance seldom gives


def infer_kind(outputs: Tensor, targets: Tensor | None = None) -> str:
    """The kind of one model's outputs.

    Negative numbers may be logits or log-probabilities. Under a softmax that makes no difference.
    For a single column or separate labels it does, and their bool `targets` help to tell.
    """
    conventions, answered = Conventions(), ~outputs.isnan()
    if not answered.any():
        return "logit"
    if not answered.all():
        outputs, targets = outputs[answered], None if targets is None else targets[answered]
    low, high = (float(bound) for bound in outputs.aminmax())
    if low >= 0 and high <= 1:
        return "probability"
    if targets is None or high > 0:
        return "logit"
    if (outputs > NEAR_CERTAIN).sum() >= 5:  # of logits that near to 0, some would have passed it
        return "log_probability"

    def likelihood(kind: str) -> Tensor:
        odds = _log_odds(outputs.double(), kind, conventions.log_floor)
        odds = odds.clamp(-conventions.log_depth, conventions.log_depth)
        return logsigmoid(odds.where(targets, -odds)).sum()

    better = likelihood("log_probability") > likelihood("logit") + DECISIVE
    return "log_probability" if better else "logit"


def _log(probability: Tensor, floor: float) -> Tensor:
    return probability.clamp_min(math.exp(-floor)).log()


def _log_odds(outputs: Tensor, kind: str, floor: float) -> Tensor:
    if kind == "probability":
        return _log(outputs, floor) - _log(1 - outputs, floor)
    if kind == "log_probability":
        return outputs - _log(1 - outputs.exp(), floor)
    return outputs


@dataclass(frozen=True)
class ScoreReader:
    """Turns scores (..., N, Z, K) into logs. What it gives for a gap means nothing."""

    kinds: Sequence[str]
    softmax: bool  # each model's K columns share one probability
    floor: float
    centre: Tensor  # (..., 1, Z, 1): 0, but for the kind "score"
    gain: Tensor  # (..., 1, Z, 1): 1, but for the kind "score"
    recalibration: Recalibration | None  # for the models of the kind RAW

    @classmethod
    def learn(cls, scores: Tensor, truth: Tensor | None, metadata: Metadata) -> "ScoreReader":
        """`truth` (N, K) marks the scores of the right classes. Only raw scores need it."""
        kinds, softmax = metadata.kinds, metadata.problem.softmax
        centre = scores.new_zeros(1, len(kinds), 1, dtype=torch.float64)
        gain = torch.ones_like(centre)
        for model in (index for index, kind in enumerate(kinds) if kind == "score"):
            values = scores[:, model].double()
            values = values[~values.isnan().any(1)].nan_to_num(neginf=0, posinf=0)
            if not len(values):
                continue
            if softmax:
                values = values - values.mean(1, keepdim=True)
            elif values.min() >= 0 or values.max() <= 0:  # then 0 is not where it changes its mind
                centre[0, model] = values.mean()
            size = (values - centre[0, model]).square().mean().sqrt()
            varies = size > 1e-12 * values.abs().max()
            gain[0, model] = SCORE_SIZE / size.where(varies, SCORE_SIZE)
        recalibration = None
        if RAW in kinds and truth is not None:
            recalibration = Recalibration.learn(scores, truth, softmax)
        return cls(kinds, softmax, metadata.conventions.log_floor, centre, gain, recalibration)

    @classmethod
    def restore(cls, state: State, metadata: Metadata) -> "ScoreReader":
        return cls(
            metadata.kinds,
            metadata.problem.softmax,
            metadata.conventions.log_floor,
            state["score_centre"],
            state["score_gain"],
            restore(Recalibration, state, "raw_"),
        )

    def tensors(self) -> dict[str, Tensor]:
        linear = {"score_centre": self.centre, "score_gain": self.gain}
        return linear | flatten(self.recalibration, "raw_")

    def logs(self, scores: Tensor) -> Tensor:
        raw = scores if self.recalibration is None else self.recalibration(scores, self.softmax)
        if "score" in self.kinds:
            scores = (scores - self.centre.to(scores.dtype)) * self.gain.to(scores.dtype)
        of_kind = {
            kind: raw if kind == RAW else self._logits(scores, kind) for kind in set(self.kinds)
        }
        logits = self._by_kind(of_kind)
        if self.softmax and scores.shape[-1] == 2:
            logits = logits[..., 1:] - logits[..., :1]
        elif self.softmax:
            logits = logits.log_softmax(-1)
        return logits.clamp(-self.floor, self.floor).mT

    def scores(self, log_p: Tensor) -> Tensor:
        """Scores of each model's own kind that read as the log-probabilities (N, Z, classes)."""
        logits = log_p if self.softmax else log_p.diff()
        log_p = log_p if self.softmax else log_p[..., 1:]
        linear = logits / self.gain.to(logits.dtype) + self.centre.to(logits.dtype)
        of_kind = {"probability": log_p.exp(), "log_probability": log_p}
        if self.recalibration is not None:
            of_kind[RAW] = self.recalibration.inverse(logits, self.softmax)
        return self._by_kind({kind: of_kind.get(kind, linear) for kind in set(self.kinds)})

    def _by_kind(self, of_kind: dict[str, Tensor]) -> Tensor:
        if len(of_kind) == 1:
            return of_kind[self.kinds[0]]
        return torch.stack([of_kind[kind][..., z, :] for z, kind in enumerate(self.kinds)], -2)

    def _logits(self, outputs: Tensor, kind: str) -> Tensor:
        if not self.softmax:
            return _log_odds(outputs, kind, self.floor)
        return _log(outputs, self.floor) if kind == "probability" else outputs


def probabilities(logs: Tensor, exclusive: bool) -> Tensor:
    return logs.exp() if exclusive else logs.sigmoid()


def learn_unit(logs: Tensor, classes: int, conventions: Conventions) -> Tensor:
    """The log (1, 1, Z) that counts as 1 in each model's log transform.

    It is larger for an overconfident model, most of whose outputs would otherwise be clipped. The
    floor stands for an exact 0, as trees give, and says nothing of a model's scale.
    """
    sizes = logs.abs()
    counted = sizes < conventions.log_floor - 1
    typical = (sizes * counted).sum((0, 1), keepdim=True) / counted.sum((0, 1)).clamp_min(1)
    least = conventions.log_depth + math.log(max(classes, 2) / 2)
    return (2 * typical).clamp_min(least) / conventions.log_range


def transforms(
    logs: Tensor, p: Tensor, unit: Tensor, exclusive: bool, conventions: Conventions
) -> Tensor:
    """(..., N, K, Z, 2). Both are 0 at p = 1/2, so the second is a multiple of the first."""
    centred, most = logs + math.log(2) if exclusive else logs, conventions.log_range
    return torch.stack([2 * p - 1, (centred / unit).clamp(-most, most)], -1)


def pooled_logs(
    logs: Tensor, p: Tensor, pools: Tensor, exclusive: bool, conventions: Conventions
) -> Tensor:
    """The logs (..., N, K, P) of linear opinion pools, again 0 at p = 1/2."""

    def pooled(p: Tensor) -> Tensor:
        return (p.unsqueeze(-1) * pools.unsqueeze(-3)).sum(-2) + conventions.least_probability

    return (2 * pooled(p)).log() if exclusive else (pooled(p) / pooled((-logs).sigmoid())).log()


def confidence(logs: Tensor, p: Tensor, exclusive: bool, conventions: Conventions) -> Tensor:
    """Two measures (..., N, 2 Z) of how sure each model is."""
    if exclusive:
        return torch.cat([(p * logs).sum(-2), p.amax(-2)], -1)
    depth = logs.abs().clamp_max(conventions.log_depth)
    return torch.cat([(2 * p - 1).square().mean(-2), depth.mean(-2)], -1)
