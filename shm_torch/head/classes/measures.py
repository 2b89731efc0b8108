"""The figures of the report and of `cv_results`, for classes."""

import torch
from torch import Tensor

from ..assessment import Measures
from ..job import HeldOut
from ..rows.folds import Folds
from ..statistics import weighted_mean
from .shortlist import Shortlist, with_mean


def measure(rows: Shortlist, held_out: HeldOut, weight: Tensor) -> Measures:
    """Over the rows of positive weight (N,). Among several labels, each figure is their mean."""
    values, targets, expansion = held_out.values, held_out.targets, held_out.expansion
    if rows.exclusive:
        losses = rows.loss.value((values + expansion.log()).mT, targets.mT)
    else:
        losses = rows.loss.value(values.mT, targets.mT) * expansion.mT / rows.class_count
    stack_hits = hits(values, targets > 0, expansion, rows.exclusive)
    answered = torch.nn.functional.pad(rows.answered, (0, 2), value=True).mT
    each_loss = torch.cat([rows.losses.mT, losses.sum(0, keepdim=True)])
    figures = {
        "accuracy": weighted_mean(torch.cat([rows.hits.mT, stack_hits[None]]), weight * answered),
        "log loss": weighted_mean(each_loss, weight * answered),
    }
    if rows.class_count == 1:
        p = with_mean(rows.logs.sigmoid(), rows.answered)[:, 0]
        scores = torch.cat([rows.logs[:, 0], p[:, -1:], values], 1).mT
        figures["ROC AUC"] = _auc(scores, rows.targets[:, 0], weight * answered)
    if not rows.per_class:  # columns of no class make no predictions
        for figure in figures.values():
            figure[:-1] = torch.nan
    return Measures({title: each[:, 0] for title, each in figures.items()}, each_loss, answered)


def hits(logits: Tensor, targets: Tensor, expansion: Tensor, exclusive: bool) -> Tensor:
    """The share (N,) of each row's labels that logits (N, T) get right."""
    if exclusive:
        return targets.gather(1, logits.argmax(1, keepdim=True))[:, 0].double()
    return (((logits > 0) == targets) * expansion).sum(1) / expansion.sum(1)


def margin_scores(rows: Shortlist, folds: Folds, margins: Tensor) -> dict[str, float]:
    """Of held-out margins (T, N). Among classes, a row's margin is its lead over the best rival."""
    weight, targets = rows.weight * folds.tested, rows.targets.mT
    if rows.exclusive:
        lead = (margins * targets).sum(0) - margins.masked_fill(targets, -torch.inf).amax(0)
    else:
        lead, weight = margins.where(targets, -margins), weight * rows.expansion.mT
    share = weight / weight.sum().clamp_min(1e-300)
    return {
        "mean_test_score": float((share * (lead > 0)).sum()),
        "mean_test_hinge_loss": float((share * (1 - lead).relu()).sum()),
    }


def _auc(scores: Tensor, positive: Tensor, weight: Tensor) -> Tensor:
    """The weighted share (M, 1) of pairs that scores (M, N) put in order. A tie counts half."""
    ordered, order = scores.contiguous().sort()
    of_positives, of_negatives = (
        (weight * side).gather(1, order) for side in (positive, ~positive)
    )
    below = torch.nn.functional.pad(of_negatives.cumsum(1), (1, 0))
    ends = (torch.searchsorted(ordered, ordered, right=right) for right in (False, True))
    beaten = sum(below.gather(1, end) for end in ends) / 2
    return (beaten * of_positives).sum(1, True) / (of_positives.sum(1, True) * below[:, -1:])
