"""Intervals and prediction sets, by conformal prediction on the fit's own held-out values.

A fit keeps a window of scores. For numbers, a score is an error over the size that `ErrorScale`
expects of it. For classes it is the log-probability of the true class. An update shifts its rows'
scores into the window, and lets the older ones fade.
"""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from ..tracing import readable
from .error_scale import ErrorScale
from .imputation import gap_columns
from .job import HeldOut
from .metadata import Metadata
from .prediction import Query
from .rows.sampling import learning_rows
from .state import flatten, restore
from .statistics import effective_count, sum_by, weighted_mean
from .tasks.terms import Terms

WINDOW = 2048
# Rows of one time have related errors, so however many they are, they take the place of only so
# many older ones, and leave those so much weight.
HALF_LIFE, ROWS_A_TIME, KEPT_A_TIME = 256, 128, 0.9  # the first in rows
FOLDS = 4  # over which the scale is cross-fitted, so that the scores are those of new rows
FLAG_SIZE = 3.0  # a missing model may matter this much more than a direction of x


@dataclass
class ScoreWindow:
    SAVED_AS = ("scores", "weights")

    scores: Tensor  # (..., WINDOW, K), in float32, the oldest first
    weights: Tensor  # (..., WINDOW, 1): 0 for an empty place

    @classmethod
    def of(cls, scores: Tensor, weight: Tensor) -> "ScoreWindow":
        some = learning_rows(weight, 0, WINDOW)
        parts = scores[some].float(), weight[some, None].float()
        return cls(*(pad(part, (0, 0, WINDOW - len(part), 0)) for part in parts))

    def followed_by(self, scores: Tensor, weight: Tensor, times: int) -> "ScoreWindow":
        some = learning_rows(weight, times, min(WINDOW // 2, times * ROWS_A_TIME))
        kept = max(KEPT_A_TIME**times, 0.5 ** (len(weight) / HALF_LIFE))
        scores = torch.cat([self.scores, scores[some].to(self.scores)])
        weights = torch.cat([kept * self.weights, weight[some, None].to(self.weights)])
        return ScoreWindow(scores[-len(self.scores) :], weights[-len(self.scores) :])

    def bound(self, beyond: float, sign: int) -> Tensor:
        """The score (..., 1, K) that a new one passes, on the side of `sign`, with a probability of
        at most `beyond`: with equal weights, that of rank (n + 1)(1 - beyond), rounded up."""
        ordered, order = (sign * self.scores).sort(-2)
        weights = self.weights.double().expand_as(ordered).gather(-2, order)
        share = weights.cumsum(-2) / weights.sum(-2, keepdim=True)
        level = (1 - beyond) * (1 + 1 / self.count())
        rank = (share < level.clamp_max(1) - 1e-9).sum(-2, keepdim=True)
        return sign * ordered.gather(-2, rank)

    def count(self) -> Tensor:
        return effective_count(self.weights.double().mT)


def interval(query: Query, coverage: float) -> tuple[Tensor, Tensor]:
    window, terms = _window(query, coverage, sides=2), query.terms()
    centre = _centre(query.finished(terms.shared, query.scores), query.metadata)
    scale, ends = expected_error(query, terms), []
    for sign in (-1, 1):
        end = centre + scale * window.bound((1 - coverage) / 2, sign)
        end = query.not_below_zero(end, query.scores).to(query.scores.dtype)
        ends.append(end[..., 0] if query.metadata.quantiles else query.metadata.problem.shaped(end))
    return ends[0], ends[1]


def prediction_set(query: Query, coverage: float) -> Tensor:
    window, problem = _window(query, coverage, sides=1), query.metadata.problem
    logits = query.values().detach().double()
    if problem.target == "binary":
        logits = pad(logits[..., None] if problem.bare else logits, (1, 0))
    logs = logsigmoid(logits) if problem.target == "multilabel" else logits.log_softmax(-1)
    # Tied scores, as of models that vote, must not part by rounding.
    return logs >= window.bound(1 - coverage, -1) * (1 + 1e-5)


def class_scores(held_out: HeldOut, weight: Tensor, metadata: Metadata) -> tuple[Tensor, Tensor]:
    """The scores (n, 1) of the true classes in the rows of positive weight, and their weights."""
    logits, truth = held_out.values.double(), held_out.targets > 0
    if metadata.problem.target == "multilabel":
        logs = logsigmoid(logits)
    elif logits.shape[1] == 1:
        logs, truth = logsigmoid(logits.where(truth, -logits)), torch.ones_like(truth)
    else:
        logs = (logits + held_out.expansion.log()).log_softmax(1)
    truth = truth & (weight > 0)[:, None]
    return logs[truth][:, None], weight[:, None].expand_as(logs)[truth]


def error_scores(query: Query, terms: Terms, errors: Tensor) -> Tensor:
    return _centre(errors, query.metadata) / expected_error(query, terms)


def expected_error(query: Query, terms: Terms) -> Tensor:
    """The size (..., N, K or 1) of each row's error, up to one factor."""
    state, unit = query.state, terms.unit
    assert unit is not None
    scale = restore(ErrorScale, state, "interval_")(*_features(query, terms))
    scale = scale * _centre(unit, query.metadata)
    if query.effects is not None:
        widths = state.get("task_widths")
        scale = scale if widths is None else scale * widths.flatten()[query.effects.place, None]
    elif "task_widths" in state:
        scale = scale * state["task_widths"][..., -1:, None]
    if "outage_widths" in state:
        scale = scale * (query.outages(query.scores) @ state["outage_widths"]).exp()
    return scale


def learn_intervals(
    query: Query, terms: Terms, errors: Tensor, shared_errors: Tensor, weight: Tensor
) -> dict[str, Tensor]:
    """From held-out errors (N, K), with and without the effects of the query's tasks."""
    assert terms.unit is not None
    errors, shared_errors = (
        _centre(each / terms.unit, query.metadata) for each in (errors, shared_errors)
    )
    tested, weight = weight, weight if weight.any() else torch.ones_like(weight)
    fold = torch.arange(len(weight), device=weight.device) * FOLDS // len(weight)
    train = fold != torch.arange(FOLDS + 1, device=weight.device)[:, None]
    level, spread, others = features = _features(query, terms)
    some = learning_rows(weight, 0, 2 * WINDOW)
    scales = ErrorScale.learn(
        level[some], spread[some], others[some], errors[some], (train * weight)[:, some]
    )
    expected = scales(*features).gather(0, fold[None, :, None].expand(1, *errors.shape))[0]
    tensors = flatten(replace(scales, coefficients=scales.coefficients[-1]), "interval_")
    scores = errors / expected
    if query.effects is not None:
        roots = scores.abs().sqrt().mean(1)
        widths, own = _task_widths(roots, weight, query.effects.place, len(query.effects.table))
        without = weighted_mean((shared_errors / expected).abs().sqrt().mean(1), weight)
        widths[-1] = (
            (without / weighted_mean(roots, weight).clamp_min(1e-30))[0].square().clamp_min(1)
        )
        scores, tensors["task_widths"] = scores / own[:, None], widths
    return tensors | flatten(ScoreWindow.of(scores, tested), "window_")


def _task_widths(roots: Tensor, weight: Tensor, task: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each task's factor, shrunk to 1 as far as chance explains it, and each row's from its task's
    other rows."""
    weight = weight / weight.mean()
    excess = roots / weighted_mean(roots, weight).clamp_min(1e-30) - 1
    sums, sizes = sum_by(task, weight * excess, count), sum_by(task, weight, count)
    pairs = sizes.square().sum() - weight.square().sum()
    between = (sums.square().sum() - (weight * excess).square().sum()) / pairs.clamp_min(1)
    prior_rows = (weighted_mean(excess.square(), weight) / between.clamp_min(1e-9)).clamp_min(1)
    own = (sums[task] - weight * excess) / (sizes[task] - weight + prior_rows)
    return (1 + sums / (sizes + prior_rows)).square(), (1 + own).square()


def _features(query: Query, terms: Terms) -> tuple[Tensor, Tensor, Tensor]:
    """The stack's level, the models' disagreement, and directions of x with the gaps' flags."""
    metadata = query.metadata.of_used()
    level, spread = terms.outputs[..., -1], terms.outputs[..., :-1].abs().mean(-1)
    others: list[Any] = [terms.directions[..., 1:]]
    if metadata.flagged:
        flags = metadata.problem.gaps(query.scores)[..., metadata.flagged].double().mean(-2)
        others.append(gap_columns(FLAG_SIZE * flags, metadata.conventions))
    return _centre(level, metadata), _centre(spread, metadata), torch.cat(others, -1)


def _centre(values: Tensor, metadata: Metadata) -> Tensor:
    """Of quantiles (..., K), only the one nearest to the median."""
    if metadata.quantiles is None:
        return values
    distances = [abs(level - 0.5) for level in metadata.quantiles]
    return values[..., distances.index(min(distances)), None]


def _window(query: Query, coverage: float, sides: int) -> ScoreWindow:
    if not (isinstance(coverage, Real) and 0 < coverage < 1):
        raise ValueError(f"coverage must lie between 0 and 1, such as 0.9, but is {coverage!r}.")
    if query.metadata.clock is None:
        raise ValueError(
            "This fit was made by an earlier release, which kept no held-out errors. Fit again."
        )
    window = restore(ScoreWindow, query.state, "window_")
    needed = math.ceil(sides / (1 - coverage) - 1 - 1e-9)
    count = float(window.count().min()) if readable(window.weights) else needed
    if count < needed - 1e-6:
        raise ValueError(
            f"A coverage of {coverage:g} needs at least {needed:,} held-out rows, but this fit has "
            f"too few: the equal of {count:,.0f}, and it keeps at most {WINDOW:,}. Ask for less, "
            "or fit on more rows."
        )
    return window
