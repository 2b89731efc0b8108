"""Check the head's arguments, and tell from their shapes what kind of problem they pose."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..layer.inputs import LARGEST, as_tensor
from ..tracing import readable
from .folds import Split
from .scale import SLACK

SHAPES = (
    "Pass scores (..., N, Z, K) with class indices (..., N) or with 0/1 labels (..., N, K), or "
    "scores (..., N, Z) with 0/1 labels (..., N). torch.stack(outputs, 1) gives such scores."
)


class Form(NamedTuple):
    """The problem that a head was fitted to."""

    target: str  # "binary", "multiclass" or "multilabel"
    score_shape: tuple[int, ...]  # of one row's scores: (Z,) or (Z, K)
    classes: int  # the logits of one row; 1 for "binary"
    columns: int  # of x; 0 without

    @property
    def softmax(self) -> bool:
        """Whether each model's columns share one probability."""
        return self.target == "multiclass" and len(self.score_shape) == 2

    @property
    def exclusive_logs(self) -> bool:
        return self.softmax and self.classes > 2

    def with_classes(self, scores: Tensor) -> Tensor:
        return scores if len(self.score_shape) == 2 else scores[..., None]


def as_scores(scores: Any, like: Any = None) -> Tensor:
    if isinstance(scores, (list, tuple)) and scores and isinstance(scores[0], Tensor):
        raise ValueError(
            "scores must be one tensor. Join the models' with torch.stack(outputs, 1)."
        )
    scores = as_tensor("scores", scores, like)
    return scores if scores.is_floating_point() else scores.to(torch.get_default_dtype())


def find_form(x: Tensor | None, scores: Tensor, labels: Tensor) -> Form:
    columns = 0 if x is None else x.shape[-1]
    shape = tuple(scores.shape)
    if scores.numel() == 0:
        raise ValueError(f"There is nothing to fit on: scores has shape {shape}.")
    if len(shape) >= 3 and labels.shape == shape[:-2]:
        return Form("binary" if shape[-1] == 1 else "multiclass", shape[-2:], shape[-1], columns)
    # With as many models as labels the last two forms have equal shapes, but x may differ.
    tasks_of_x = x is not None and x.shape[:-1] == shape[:-1]
    if len(shape) >= 3 and labels.shape == (*shape[:-2], shape[-1]) and not tasks_of_x:
        return Form("multilabel", shape[-2:], shape[-1], columns)
    if len(shape) >= 2 and labels.shape == shape[:-1]:
        return Form("binary", shape[-1:], 1, columns)
    raise ValueError(
        f"scores of shape {shape} do not go with labels of shape {tuple(labels.shape)}. {SHAPES}"
    )


def as_x(x: Any, scores: Tensor) -> Tensor | None:
    if x is None:
        return None
    x = as_tensor("x", x, scores)
    if x.ndim < 2:
        raise ValueError(
            f"x must have shape (..., rows, columns), but has {tuple(x.shape)}. For one column use "
            "x[:, None], and for none pass None."
        )
    return x if x.shape[-1] else None


def expand(name: str, value: Tensor, leading: Sequence[int], own: int = 0) -> Tensor:
    """Give `value` the tasks and rows `leading`, in front of its `own` last dimensions."""
    split = value.ndim - own
    if value.shape[:split] == tuple(leading):
        return value
    pairs = zip(reversed(value.shape[:split]), reversed(leading), strict=False)
    fits = all(size == wanted or (size == 1 and i > 0) for i, (size, wanted) in enumerate(pairs))
    if not (fits and 1 <= split <= len(leading)):
        flat = " Flatten each row, or let SHMEnsemble reduce it." if split > len(leading) else ""
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not go with scores whose tasks and "
            f"rows are {tuple(leading)}.{flat if own else ''}"
        )
    return value.expand(*leading, *value.shape[split:])


def as_weight(sample_weight: Any, like: Tensor, leading: Sequence[int]) -> Tensor:
    if sample_weight is None:
        return torch.ones(tuple(leading), dtype=torch.float64, device=like.device)
    weight = expand("sample_weight", as_tensor("sample_weight", sample_weight, like), leading)
    weight = weight.double()
    if not ((weight >= 0) & (weight < LARGEST)).all():
        raise ValueError(
            "sample_weight has negative, NaN or infinite values. Use finite weights >= 0."
        )
    return weight


def as_groups(groups: Any, like: Tensor, leading: Sequence[int]) -> Tensor:
    if not isinstance(groups, Tensor):  # names of any type
        names = np.asarray(groups)
        groups = torch.from_numpy(np.unique(names, return_inverse=True)[1].reshape(names.shape))
    return expand("groups", groups.to(like.device), leading)


def as_splits(splits: Iterable[Any], like: Tensor, rows: int) -> list[Split]:
    def indices(side: Any) -> Tensor:
        side = torch.as_tensor(
            side if isinstance(side, Tensor) else np.array(side), device=like.device
        )
        if side.dtype == torch.bool and side.shape == (rows,):
            return side.nonzero()[:, 0]
        whole = side.ndim == 1 and not side.is_floating_point() and side.dtype != torch.bool
        if side.numel() and not (whole and side.min() >= 0 and side.max() < rows):
            raise ValueError(f"Each side of a split must hold row numbers from 0 to {rows - 1}.")
        return side.long()

    try:
        pairs = [(train, test) for train, test in splits]
    except (TypeError, ValueError):
        raise ValueError(
            "splits must be (train, test) pairs of row numbers. For a scikit-learn splitter, pass "
            "splitter.split(x, labels)."
        ) from None
    return [(indices(train), indices(test)) for train, test in pairs]


def as_targets(labels: Tensor, weight: Tensor, form: Form) -> Tensor:
    """One task's labels as class indices (N,), or as bool (N, K). Two classes are one label."""
    present = weight > 0
    if not present.any():
        raise ValueError("No row has a positive weight. Give the head rows of two classes or more.")
    values = labels[present].double()
    if form.target == "multilabel":
        if not ((values == 0) | (values == 1)).all():
            raise ValueError("Multilabel targets must be 0 or 1. For classes, pass their indices.")
        return labels == 1
    if form.classes <= 2 and (values.abs() == 1).all():
        values = values.clamp_min(0)
    count = max(form.classes, 2)
    if not (valid := (values >= 0) & (values < count) & (values % 1 == 0)).all():
        raise ValueError(
            f"labels must be class indices from 0 to {count - 1}, as the scores have "
            f"{count} classes, but one is {values[~valid][0]:g}. To leave a row out, give it a "
            "sample_weight of 0; for other labels use SHMEnsemble or SHMClassifier."
        )
    if (values == values[0]).all():
        raise ValueError("The rows of positive weight have only one class. Fit on two or more.")
    return (labels > 0)[:, None] if form.classes <= 2 else labels.where(present, 0).long()


def check_values(
    x: Tensor | None, scores: Tensor, kinds: Sequence[str], softmax: bool, names: Sequence[str]
) -> None:
    """Refuse what would spoil the logits. scores is (..., N, Z, K)."""
    if scores.numel() == 0 or not readable(scores, *([] if x is None else [x])):
        return
    if x is not None and not all(abs(float(end)) < LARGEST for end in x.detach().aminmax()):
        index = (~(x.abs() < LARGEST)).nonzero()[0].tolist()
        raise ValueError(f"x has a NaN, infinite or huge value at {index}. Impute or drop it.")
    tops = scores.detach().amax(-1).flatten(0, -2)
    lows = scores.detach().amin(-1).flatten(0, -2).amin(0)
    bounds = torch.stack([lows, tops.amin(0), tops.amax(0)], 1).tolist()
    for name, kind, (low, lowest_top, high) in zip(names, kinds, bounds, strict=True):
        # Under a softmax -inf rules a class out, but one class must be left.
        if high != high or (softmax and (lowest_top == -torch.inf or high == torch.inf)):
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


def expand_to_tasks(scores: Tensor, tasks: Sequence[int]) -> Tensor:
    """scores (..., N, Z, K), for each of a fit's tasks."""
    try:
        leading = torch.broadcast_shapes(scores.shape[:-3], tuple(tasks))
    except RuntimeError:
        raise ValueError(
            f"scores has the task dimensions {tuple(scores.shape[:-3])}, but the head was fitted "
            f"on {tuple(tasks)}. Pass rows for each task, or one set of rows for all."
        ) from None
    return scores.expand(*leading, *scores.shape[-3:])
