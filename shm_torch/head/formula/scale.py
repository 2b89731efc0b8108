"""Put the base models' outputs on one scale, whatever kind each gives.

Outputs become *logs* (..., N, K, Z): log-probabilities if the K classes exclude each other, and
otherwise the log-odds of each label. Two classes are one label. The head weighs two *views* of each
log: 2p - 1, and the log itself, clipped and scaled to about the same size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

KINDS = ("probability", "log_probability", "logit", "score")
SLACK = 0.02  # how far half precision can move a probability, or a sum of them
FLOOR = 80.0  # the size of the log of 0: about where float32 ends
DEPTH = 12.0  # a float32 probability near 1 holds log-odds to about here, so views stop here
LEAST = 1e-7  # added to a pooled probability, so that a class that all rule out keeps a log
VIEW_RANGE = 3.0  # the size of the log view at that depth
SCORE_SIZE = 2.0  # a score of unknown scale becomes a logit of this root mean square
NEAR_CERTAIN = -0.1  # as a log-probability
DECISIVE = 3.0  # a gain in log-likelihood that chance seldom gives


def infer_kind(outputs: Tensor, targets: Tensor | None = None) -> str:
    """The kind of one model's outputs.

    Negative numbers may be logits or log-probabilities. Under a softmax that makes no difference.
    For a single column or separate labels it does, and their bool `targets` help to tell.
    """
    low, high = (float(bound) for bound in outputs.aminmax())
    if low >= 0 and high <= 1:
        return "probability"
    if targets is None or high > 0:
        return "logit"
    if (outputs > NEAR_CERTAIN).sum() >= 5:  # of logits that near to 0, some would have passed it
        return "log_probability"

    def likelihood(kind: str) -> Tensor:
        odds = _log_odds(outputs.double(), kind).clamp(-DEPTH, DEPTH)
        return logsigmoid(odds.where(targets, -odds)).sum()

    better = likelihood("log_probability") > likelihood("logit") + DECISIVE
    return "log_probability" if better else "logit"


def _log(probability: Tensor) -> Tensor:
    return probability.clamp_min(math.exp(-FLOOR)).log()


def _log_odds(outputs: Tensor, kind: str) -> Tensor:
    if kind == "probability":
        return _log(outputs) - _log(1 - outputs)
    if kind == "log_probability":
        return outputs - _log(1 - outputs.exp())
    return outputs


@dataclass(frozen=True)
class Reading:
    """How to turn scores (..., N, Z, K) into logs."""

    kinds: Sequence[str]
    softmax: bool  # each model's K columns share one probability
    centre: Tensor  # (..., 1, Z, 1): 0, but for the kind "score"
    gain: Tensor  # (..., 1, Z, 1): 1, but for the kind "score"

    @classmethod
    def learn(cls, scores: Tensor, kinds: Sequence[str], softmax: bool) -> "Reading":
        centre = scores.new_zeros(1, len(kinds), 1, dtype=torch.float64)
        gain = torch.ones_like(centre)
        for model in (index for index, kind in enumerate(kinds) if kind == "score"):
            values = scores[:, model].double().nan_to_num(neginf=0, posinf=0)
            if softmax:
                values = values - values.mean(1, keepdim=True)
            elif values.min() >= 0 or values.max() <= 0:  # then 0 is not where it changes its mind
                centre[0, model] = values.mean()
            size = (values - centre[0, model]).square().mean().sqrt()
            varies = size > 1e-12 * values.abs().max()
            gain[0, model] = SCORE_SIZE / size.where(varies, SCORE_SIZE)
        return cls(kinds, softmax, centre, gain)

    def logs(self, scores: Tensor) -> Tensor:
        if "score" in self.kinds:
            scores = (scores - self.centre.to(scores.dtype)) * self.gain.to(scores.dtype)
        if len(set(self.kinds)) == 1:
            logits = self._logits(scores, self.kinds[0])
        else:
            models = [self._logits(scores[..., z, :], kind) for z, kind in enumerate(self.kinds)]
            logits = torch.stack(models, -2)
        if self.softmax and scores.shape[-1] == 2:
            logits = logits[..., 1:] - logits[..., :1]
        elif self.softmax:
            logits = logits.log_softmax(-1)
        return logits.clamp(-FLOOR, FLOOR).mT

    def _logits(self, outputs: Tensor, kind: str) -> Tensor:
        if not self.softmax:
            return _log_odds(outputs, kind)
        return _log(outputs) if kind == "probability" else outputs


def probabilities(logs: Tensor, exclusive: bool) -> Tensor:
    return logs.exp() if exclusive else logs.sigmoid()


def learn_unit(logs: Tensor, classes: int) -> Tensor:
    """The log (1, 1, Z) that counts as 1 in each model's log view.

    It is larger for an overconfident model, most of whose outputs would otherwise be clipped. The
    floor stands for an exact 0, as trees give, and says nothing of a model's scale.
    """
    sizes = logs.abs()
    counted = sizes < FLOOR - 1
    typical = (sizes * counted).sum((0, 1), keepdim=True) / counted.sum((0, 1)).clamp_min(1)
    return (2 * typical).clamp_min(DEPTH + math.log(max(classes, 2) / 2)) / VIEW_RANGE


def views(logs: Tensor, p: Tensor, unit: Tensor, exclusive: bool) -> Tensor:
    """(..., N, K, Z, 2). Both views are 0 at p = 1/2, so the second is a multiple of the first."""
    centred = logs + math.log(2) if exclusive else logs
    return torch.stack([2 * p - 1, (centred / unit).clamp(-VIEW_RANGE, VIEW_RANGE)], -1)


def pooled_logs(logs: Tensor, p: Tensor, pools: Tensor, exclusive: bool) -> Tensor:
    """The logs (..., N, K, P) of weighted means of the probabilities, again 0 at p = 1/2."""
    mean = _pooled(p, pools)
    return (2 * mean).log() if exclusive else (mean / _pooled((-logs).sigmoid(), pools)).log()


def _pooled(p: Tensor, pools: Tensor) -> Tensor:
    return (p.unsqueeze(-1) * pools.unsqueeze(-3)).sum(-2) + LEAST


def confidence(logs: Tensor, p: Tensor, exclusive: bool) -> Tensor:
    """Two measures (..., N, 2 Z) of how sure each model is."""
    if exclusive:
        return torch.cat([(p * logs).sum(-2), p.amax(-2)], -1)
    signed = 2 * p - 1
    return torch.cat([signed.square().mean(-2), logs.abs().clamp_max(DEPTH).mean(-2)], -1)
