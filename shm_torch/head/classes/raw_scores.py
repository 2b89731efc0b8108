"""Scores that are no logits or probabilities: on any scale, and perhaps running backwards.

Each gets a monotone linear spline to standard scores, and then the slope and intercept of a linear
discriminant, which make it a logit.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..gates.geometry import KNOTS, linear_spline, standardising_spline

RAW = "raw"  # the kind of such a model. A fit finds it; no option names it.
SURE = 4.0  # standard errors by which a score must go with the labels
# Read as probabilities, scores must keep these shares of their ranks' squared correlation with the
# labels, and of the deviation that calibrated probabilities would have.
KEPT_CORRELATION, KEPT_DEVIATION = 0.7, 0.25
MOST_ENTRIES = 2**14  # of a model, to learn its spline from


@dataclass  # torch 2.6 cannot export a call of a frozen one
class Recalibration:
    SAVED_AS = ("knots", "slopes", "rises", "start")

    knots: Tensor  # (..., 1, Z, 1, pieces), as are the next two
    slopes: Tensor
    rises: Tensor  # all of one sign for each model
    start: Tensor  # (..., 1, Z, 1)

    @classmethod
    def learn(cls, scores: Tensor, truth: Tensor, softmax: bool) -> "Recalibration":
        """From scores (N, Z, K), and which of them (N, K) are of a right class."""
        columns = _comparable(scores, softmax).unbind(1)
        parts = zip(*(_learn_one(each, truth) for each in columns), strict=True)
        knots, slopes, rises, start = (torch.stack(each)[None, :, None] for each in parts)
        return cls(knots, slopes, rises, start)

    def __call__(self, scores: Tensor, softmax: bool) -> Tensor:
        logits = linear_spline(_comparable(scores, softmax), self.knots, self.slopes, self.rises)
        return (logits + self.start).to(scores.dtype)

    def inverse(self, logits: Tensor, softmax: bool) -> Tensor:
        if softmax:  # they count only beside each other, so start from a typical score's logit
            typical = self(torch.zeros_like(logits), softmax)
            logits = logits - logits.mean(-1, keepdim=True) + typical
        starts = self.start[..., None] + self.rises.cumsum(-1) - self.rises
        lengths, gains = (
            each.reciprocal().nan_to_num(0, 0, 0) for each in (self.slopes, self.rises)
        )
        return (linear_spline(logits, starts, gains, lengths) + self.knots[..., 0]).to(logits.dtype)


def find_raw(scores: Tensor, logs: Tensor, p: Tensor, truth: Tensor, softmax: bool) -> Tensor:
    """Which models (Z,) surely run backwards, or lose much of what they know if they are read as
    the probabilities p (N, Z, K) with their logs: because both saturate, or p hardly varies."""
    answered = ~scores.isnan()
    count = answered.sum((0, 2)).clamp_min(1)

    def mean(values: Tensor) -> Tensor:
        return values.where(answered, 0).sum((0, 2)) / count

    right, values = truth[:, None].double(), _comparable(scores, softmax)
    by_model = values.where(answered, torch.inf).transpose(0, 1).flatten(1).contiguous()
    ordered = by_model.sort().values
    ranks = torch.searchsorted(ordered, by_model) + torch.searchsorted(
        ordered, by_model, right=True
    )
    ranks = (ranks / count[:, None] - 1).unflatten(1, (len(values), -1)).transpose(0, 1)
    variance = mean(right) * (1 - mean(right))
    correlation = mean(ranks * right) / (mean(ranks.square()) * variance).sqrt().clamp_min(1e-12)
    sure = correlation.abs() * count.sqrt() > SURE

    backwards = sure & (correlation < 0)
    if softmax:  # columns in another order run backwards too, but their lowest is seldom right
        lowest_right = values == values.amin(2, keepdim=True)
        lowest_right = (lowest_right & truth[:, None]) / lowest_right.sum(2, keepdim=True)
        classes = scores.shape[2]
        backwards &= classes * mean(lowest_right) > 1 / (classes - 1) + 2 * count.rsqrt()
    # Probabilities that saturate, as those of naive Bayes do, are still best read as what they are.
    unbounded = (scores.nan_to_num(0) - 0.5).abs().amax((0, 2)) > 0.5
    explained = correlation.square() * variance

    def loses(reading: Tensor) -> Tensor:
        centred = reading - mean(reading)[:, None]
        return mean(centred * right).square() < KEPT_CORRELATION * explained * mean(
            centred.square()
        )

    flat = mean((p - mean(p)[:, None]).square()) < KEPT_DEVIATION**2 * explained
    misread = flat | (unbounded & loses(p) & loses(logs))
    return backwards | (sure & (correlation > 0) & misread)


def _comparable(scores: Tensor, softmax: bool) -> Tensor:
    """Finite, and under a softmax without what a row's scores have in common."""
    scores = scores.double().clamp(-1e300, 1e300)
    return scores - scores.clamp(-1e30, 1e30).mean(-1, keepdim=True) if softmax else scores


def _learn_one(scores: Tensor, truth: Tensor) -> tuple[Tensor, ...]:
    rows = (~scores.isnan().all(1)).nonzero()[:, 0]
    rows = rows[:: max(1, len(rows) * scores.shape[1] // MOST_ENTRIES)]
    answered = ~scores[rows].isnan()
    values, right = scores[rows][answered], truth[rows][answered]
    if right.all() or not right.any():
        return *scores.new_zeros(3, KNOTS - 1), scores.new_zeros(())
    knots, slopes, standard = (each[0] for each in standardising_spline(values.sort().values[None]))
    z = linear_spline(values, knots, slopes, standard.diff())
    high, low, odds = z[right].mean(), z[~right].mean(), right.double().mean()
    within = (z - high.where(right, low)).square().mean()
    slope = (high - low) / (within + (high - low).square() / 16 + 1e-12)  # finite if they separate
    return knots, slopes, slope * standard.diff(), odds.logit() - slope * (high + low) / 2
