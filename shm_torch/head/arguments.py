"""Check the arguments that all heads take, and give them the same task dimensions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..layer.inputs import LARGEST, as_tensor
from ..tracing import readable
from .metadata import ProblemType
from .rows.folds import Split


@dataclass(frozen=True)
class Source:
    """What a front end knows of one base model."""

    name: str
    kind: str | None = None  # of its outputs
    # It learnt from these very rows, fold by fold. So it has no other classes, has seen no row
    # that it scores, and knows no more of a rare class than the rows tell.
    out_of_fold: bool = False


def numbered(count: int) -> list[str]:
    """Names for models that have none."""
    return [f"y{index}" for index in range(count)]


def as_sources(models: Sequence[str | Source], count: int) -> list[Source]:
    sources = [each if isinstance(each, Source) else Source(str(each)) for each in models]
    if len(sources) != count:
        raise ValueError(f"Got {len(sources)} names for the {count} models of the scores.")
    return sources


def _with_nan(frame: Any) -> Any:
    """NumPy cannot hold the gaps of pandas' nullable columns, or its mix of numbers and bools."""
    if isinstance(frame, Tensor) or not hasattr(frame, "iloc") or np.asarray(frame).dtype != object:
        return frame
    try:
        return frame.astype("Float64").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        return frame


def as_scores(scores: Any, like: Any = None, whole_numbers_as: torch.dtype | None = None) -> Tensor:
    if isinstance(scores, (list, tuple)) and scores and isinstance(scores[0], Tensor):
        raise ValueError(
            "scores must be one tensor. Join the models' with torch.stack(outputs, 1)."
        )
    scores = as_tensor("scores", _with_nan(scores), like)
    return (
        scores
        if scores.is_floating_point()
        else scores.to(whole_numbers_as or torch.get_default_dtype())
    )


def as_x(x: Any, scores: Tensor) -> Tensor | None:
    if x is None:
        return None
    x = as_tensor("x", _with_nan(x), scores)
    if x.ndim < 2:
        raise ValueError(
            f"x must have shape (..., rows, columns), but has {tuple(x.shape)}. For one column use "
            "x[:, None], and for none pass None."
        )
    return x if x.shape[-1] else None


def check_x(x: Tensor | None) -> None:
    if x is None or x.numel() == 0 or not readable(x):
        return
    if not all(abs(float(end)) < LARGEST for end in x.detach().aminmax()):
        index = (~(x.abs() < LARGEST)).nonzero()[0].tolist()
        raise ValueError(
            f"x has a NaN, infinite or huge value at {index}. Impute or drop it, or fit with "
            "allow_missing=True."
        )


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
    if readable(weight) and not ((weight >= 0) & (weight < LARGEST)).all():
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


def labels_for(labels: Tensor, leading: Sequence[int], problem: ProblemType) -> Tensor:
    """The labels of rows for a fitted head, with their leading dimensions flattened."""
    columns = problem.target == "multilabel" or (
        problem.target == "regression" and problem.classes > 1
    )
    wanted = (*leading, problem.classes) if columns else tuple(leading)
    if problem.numbers and labels.shape == (*wanted, 1):
        labels = labels[..., 0]
    if labels.shape != wanted:
        raise ValueError(
            f"labels has shape {tuple(labels.shape)}, but these scores need {wanted}. pad_tasks "
            "joins tasks of unequal length."
        )
    return labels.flatten(0, len(leading) - 1)


def refuse_leading_dimensions(name: str, has_them: bool) -> None:
    if has_them:
        raise ValueError(
            f"{name} does not go with leading dimensions. Pass all tasks' rows together, with "
            "their ids in tasks=."
        )
