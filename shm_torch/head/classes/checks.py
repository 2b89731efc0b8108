"""Tell from the shapes what kind of classes there are, and check the labels and scores."""

import math

import torch
from torch import Tensor

from ...tracing import readable
from ..metadata import Metadata, ProblemType
from .scale import SLACK

UNLIKELY = 1e-9  # a query that the fit's scores would give so seldom is of another kind
SHAPES = (
    "Pass scores (..., N, Z, K) with class indices (..., N) or with 0/1 labels (..., N, K), or "
    "scores (..., N, Z) with 0/1 labels (..., N). torch.stack(outputs, 1) gives such scores."
)


def find_problem(x: Tensor | None, scores: Tensor, labels: Tensor) -> ProblemType:
    columns = 0 if x is None else x.shape[-1]
    shape = tuple(scores.shape)
    if scores.numel() == 0:
        raise ValueError(f"There is nothing to fit on: scores has shape {shape}.")
    if len(shape) >= 3 and labels.shape == shape[:-2]:
        return ProblemType(
            "binary" if shape[-1] == 1 else "multiclass", shape[-2:], shape[-1], columns
        )
    # With as many models as labels the last two forms have equal shapes, but x may differ.
    tasks_of_x = x is not None and x.shape[:-1] == shape[:-1]
    if len(shape) >= 3 and labels.shape == (*shape[:-2], shape[-1]) and not tasks_of_x:
        return ProblemType("multilabel", shape[-2:], shape[-1], columns)
    if len(shape) >= 2 and labels.shape == shape[:-1]:
        return ProblemType("binary", shape[-1:], 1, columns)
    raise ValueError(
        f"scores of shape {shape} do not go with labels of shape {tuple(labels.shape)}. {SHAPES}"
    )


def as_targets(labels: Tensor, weight: Tensor, problem: ProblemType) -> Tensor:
    """Labels as class indices (N,), or as bool (N, K). Two classes are one label."""
    absent, checked = weight == 0, readable(labels, weight)
    if problem.target == "multilabel":
        if checked and not ((labels == 0) | (labels == 1) | absent[:, None]).all():
            raise ValueError(
                "Multilabel targets must be 0 or 1. For classes, pass their indices; for numbers, "
                "use SHMRegressionHead."
            )
        return labels == 1
    values, count = labels.double().masked_fill(absent, 1), max(problem.classes, 2)
    if problem.classes <= 2:
        values = values.clamp_min(0).where((values.abs() == 1).all(), values)
    valid = (values >= 0) & (values < count) & (values % 1 == 0)
    if checked and not valid.all():
        raise ValueError(
            f"labels must be class indices from 0 to {count - 1}, as the scores have "
            f"{count} classes, but one is {float(values[~valid][0]):g}. To leave a row out, give "
            "it a sample_weight of 0; for other labels use SHMEnsemble or SHMClassifier, and for "
            "numbers SHMRegressionHead."
        )
    return (labels > 0)[:, None] if problem.classes <= 2 else values.long().masked_fill(absent, 0)


def check_scores(scores: Tensor, metadata: Metadata) -> None:
    """Refuse what would spoil the logits. scores is (..., N, Z, K), and may have gaps."""
    if scores.numel() == 0 or not readable(scores):
        return
    scores = scores.detach()
    tops, lows = scores.amax(-1).flatten(0, -2), scores.amin(-1).flatten(0, -2)
    if tops.isnan().any():
        tops = scores.masked_fill(scores.isnan(), 0).amax(-1).flatten(0, -2)
        lows = scores.masked_fill(scores.isnan(), 0).amin(-1).flatten(0, -2)
    bounds = torch.stack([lows.amin(0), tops.amin(0), tops.amax(0)], 1).tolist()
    for name, kind, (low, lowest_top, high) in zip(
        metadata.quoted, metadata.kinds, bounds, strict=True
    ):
        # Under a softmax -inf rules a class out, but one class must be left.
        if metadata.problem.softmax and (lowest_top == -torch.inf or high == torch.inf):
            raise ValueError(
                f"Base model {name} has NaN or infinite scores. Check its inputs, or repair or "
                "drop the model."
            )
        limits = {"probability": (0, 1), "log_probability": (-torch.inf, 0)}.get(kind)
        if limits and not (limits[0] - SLACK <= low and high <= limits[1] + SLACK):
            raise ValueError(
                f"Base model {name} is taken to give the kind {kind!r}, but has scores from "
                f"{low:.3g} to {high:.3g}. If they are logits, say 'logit' in output_kinds and fit "
                "again."
            )


def like_probabilities(scores: Tensor, softmax: bool) -> Tensor:
    """Whether each model's scores (..., N, Z, K) for a row could be probabilities."""
    inside = (scores.amin(-1) >= 0) & (scores.amax(-1) <= 1)
    return inside & ((scores.sum(-1) - 1).abs() < SLACK) if softmax else inside


def unlike_the_fit(scores: Tensor, usual: Tensor, metadata: Metadata) -> list[str]:
    """Warnings of models whose scores all look like probabilities, as only the share `usual`
    (..., Z) of their scores in the fit did."""
    if all(kind == "probability" for kind in metadata.kinds):
        return []
    answered = ~scores.isnan().any(-1).flatten(0, -2)
    alike = like_probabilities(scores, metadata.problem.softmax).flatten(0, -2)
    by_chance = usual.reshape(-1, usual.shape[-1]).amax(0).log() * answered.sum(0)
    odd = ((alike == answered).all(0) & (by_chance < math.log(UNLIKELY))).tolist()
    names = [name for name, is_odd in zip(metadata.quoted, odd, strict=True) if is_odd]
    message = (
        f"Base model {', '.join(names)} gave logits or raw scores in the fit, but these look like "
        "probabilities, which would be misread. Pass the same kind of output as in the fit."
    )
    return [message] if names else []
