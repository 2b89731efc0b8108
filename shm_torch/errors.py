"""How a task can end, and what the library raises and warns."""

import warnings
from enum import IntEnum

import torch
from torch import Tensor


class Status(IntEnum):
    """The codes in `Solution.status`. Saved states hold these numbers, so they never change."""

    CONVERGED = 0
    NOT_CONVERGED = 1
    INSEPARABLE = 2
    ONE_CLASS = 3
    NO_ROWS = 4
    BAD_X = 5
    BAD_Y = 6
    BAD_LABELS = 7
    BAD_WEIGHTS = 8
    BAD_KERNEL = 9


class ConvergenceWarning(UserWarning):
    """A solve ended without passing its optimality check."""


class MemoryLimitError(ValueError, MemoryError):
    """One task needs more memory than `max_memory` allows."""


class NotFittedError(ValueError, RuntimeError):
    """A head was used before it was fitted."""


class StateError(ValueError, RuntimeError):
    """A saved state cannot be loaded. torch raises a RuntimeError for the same."""


_BAD_VALUES = "NaN, infinite or huge (over 1e50) values"
_REASONS = {
    Status.NOT_CONVERGED: "did not converge, so its result may be inaccurate. The usual cause is "
    "a very large C, weight or y. Lower C, rescale y, or use solver='auto'.",
    Status.INSEPARABLE: "is not separable, so no hard margin exists. Pass a finite C.",
    Status.ONE_CLASS: "has only one class among its rows of positive weight. Give it both classes.",
    Status.NO_ROWS: "has no rows of positive weight. Give it rows of both classes.",
    Status.BAD_X: f"has {_BAD_VALUES} in x or in the gate's output. Impute them, or give those "
    "rows a sample_weight of 0.",
    Status.BAD_Y: f"has {_BAD_VALUES} in y. Check the base models, or give those rows a "
    "sample_weight of 0.",
    Status.BAD_LABELS: "has labels that are NaN or not binary. Use -1/+1, 0/1 or bool; for more "
    "classes use SHMHead, SHMEnsemble or SHMClassifier.",
    Status.BAD_WEIGHTS: f"has negative, {_BAD_VALUES} in sample_weight. Use finite weights >= 0.",
    Status.BAD_KERNEL: "has a kernel matrix that is not finite, symmetric and positive "
    "semi-definite. Check the kernel and its parameters, and compute it in its inputs' dtype.",
}


def describe(status: Tensor, among: Tensor, most: int | None = None) -> dict[tuple[int, ...], str]:
    """A sentence for each task marked in `among`, under the task's index."""
    messages = {}
    for index, code in zip(among.nonzero()[:most].tolist(), status[among].tolist(), strict=False):
        name = index[0] if len(index) == 1 else tuple(index)
        subject = f"Task {name}" if index else "The task"
        messages[tuple(index)] = f"{subject} {_REASONS[Status(code)]}"
    return messages


def _summary(status: Tensor, among: Tensor) -> str:
    (first,) = describe(status, among, most=1).values()
    others = int(among.sum()) - 1
    return first + (f" {others} more failed." if others else "")


def raise_failures(status: Tensor) -> None:
    """Raise for the first task that has no result."""
    void = status > Status.NOT_CONVERGED
    if void.any():
        way_out = " To solve the others anyway, pass on_failure='report'." if status.ndim else ""
        raise ValueError(_summary(status, void) + way_out)


def warn_unconverged(status: Tensor) -> None:
    unconverged = torch.eq(status, Status.NOT_CONVERGED)
    if unconverged.any():
        warnings.warn(_summary(status, unconverged), ConvergenceWarning, stacklevel=3)
