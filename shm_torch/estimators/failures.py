"""What becomes of a base model that raises an error, or gives no answer."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")


@dataclass(frozen=True)
class ModelFailure:
    error: str  # as text, since not every exception survives the way back from a worker


def check_on_failure(on_failure: Any) -> None:
    if on_failure not in ("raise", "skip"):
        raise ValueError(f"on_failure must be 'raise' or 'skip', but is {on_failure!r}.")


def guarded(skip: bool, call: Callable[..., Result], *arguments: Any) -> Result | ModelFailure:
    try:
        return call(*arguments)
    except Exception as error:
        if not skip:
            raise
        return ModelFailure(f"{type(error).__name__}: {error}")


def report_failures(results: Mapping[str, Any], consequence: str) -> None:
    """Warn of each model whose result is a failure, or raise if all are."""
    errors = {name: each.error for name, each in results.items() if isinstance(each, ModelFailure)}
    if len(errors) == len(results):
        lines = (f"{name!r} raised {error}" for name, error in errors.items())
        raise RuntimeError("\n".join(["Every base model failed.", *lines]))
    for name, error in errors.items():
        warnings.warn(f"Base model {name!r} {consequence}. It raised {error}", stacklevel=2)


def check_answers(subject: str, outputs: np.ndarray, allow_missing: bool) -> None:
    """`outputs` (N, columns) are one model's, and `subject` begins the message."""
    faulty = np.isinf(outputs) if allow_missing else ~np.isfinite(outputs)
    if len(rows := np.flatnonzero(faulty.any(1))):
        way_out = "Repair or drop that model."
        if not np.isinf(outputs).any():
            way_out = "If NaN means that the model gave no answer, pass allow_missing=True."
        raise ValueError(
            f"{subject} NaN or infinite values in {len(rows)} of {len(outputs)} rows, first in "
            f"rows {rows[:5].tolist()}. {way_out}"
        )
