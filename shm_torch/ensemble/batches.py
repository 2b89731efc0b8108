"""The ensemble's rows and labels, from tensors or a loader."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def split_rows(x: Any, labels: Any, weight: Any, size: int) -> list[list[Any]]:
    """Tensors as the batches of a loader."""
    parts = [x, labels] if weight is None else [x, labels, weight]
    if labels is None or any(len(part) != len(x) for part in parts):
        raise ValueError(f"x has {len(x)} rows. Pass as many labels, and weights if any.")
    if size < 1:
        raise ValueError(f"batch_size must be at least 1, but is {size}.")
    return [[part[start : start + size] for part in parts] for start in range(0, len(x), size)]


def join_rows(parts: Sequence[Any], device: torch.device) -> Any:
    if isinstance(parts[0], Tensor):
        return torch.cat(list(parts)).to(device)
    return np.concatenate(parts)


def class_targets(
    labels: Any, like: Tensor, classes: Sequence[Any] = ()
) -> tuple[list[Any], Tensor]:
    """The sorted classes, and which rows have each: (N,) for the second of two, else (K, N)."""
    labels = np.asarray(labels.tolist() if isinstance(labels, Tensor) else labels)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.ndim != 1 or (labels.dtype.kind == "f" and (labels % 1 != 0).any()):
        raise ValueError("labels must hold one class for each row: integers, bool or text.")
    classes = list(classes) or np.unique(labels).tolist()
    if len(classes) < 2:
        raise ValueError(f"The labels have only one class, {classes}. Fit on rows of every class.")
    targets = np.array(classes)[:, None] == labels
    if not targets.any(0).all():
        raise ValueError(f"The labels must be among the fitted classes {classes}.")
    return classes, torch.from_numpy(targets[1] if len(classes) == 2 else targets).to(like.device)
