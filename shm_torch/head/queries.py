"""Read rows for a fitted head, and check them against its fit."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from ..gaps import fill_gaps
from ..tracing import readable
from . import arguments
from .metadata import Metadata
from .state import State

SHOWN_ROWS = 5
_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """No warning, in this thread, that rows are unlike the fit's: a front end has chosen them, or
    made some of their scores up."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str) -> None:
    if not _QUIET.get():
        warnings.warn(message, stacklevel=5)


def column_names(frame: Any) -> list[str] | None:
    """Those of a pandas or polars frame, if they are distinct text."""
    names = [] if isinstance(frame, Tensor) else list(getattr(frame, "columns", []))
    distinct = (
        names and all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    )
    return names if distinct else None


def read_query(
    x: Any, scores: Any, state: State, metadata: Metadata, whole_numbers_as: torch.dtype | None
) -> tuple[Tensor | None, Tensor]:
    """x, and the scores (..., N, Z, K) of the models in use, with the fit's leading dimensions. No
    value is checked."""
    problem, used = metadata.problem, metadata.used
    fitted = metadata.score_columns or metadata.models
    wanted = fitted if fitted is None or used is None else [fitted[model] for model in used]
    scores, by_name = _in_order("scores", scores, wanted, metadata.score_columns is not None)
    scores = arguments.as_scores(scores, state["W"], whole_numbers_as)
    shape = metadata.of_used().problem.score_shape if by_name else problem.score_shape
    # Lengths first: comparing the number of rows to a size would fix it in an exported graph.
    if scores.ndim == len(shape) and tuple(scores.shape) == shape:
        raise ValueError(
            f"scores has shape {shape}, which is one row without its batch dimension. Add it, as "
            "with scores[None], and likewise to x."
        )
    if scores.ndim <= len(shape) or tuple(scores.shape[-len(shape) :]) != shape:
        raise ValueError(
            f"scores has shape {tuple(scores.shape)}, but the head was fitted on rows of shape "
            f"{shape}. Stack the same models' outputs, in the same order."
        )
    scores = problem.with_classes(scores)
    scores = scores if by_name or used is None else scores[..., used, :]

    if problem.columns:
        x = arguments.as_x(_in_order("x", x, metadata.x_columns, True)[0], scores)
        if x is None or x.shape[-1] != problem.columns:
            raise ValueError(
                f"x has {0 if x is None else x.shape[-1]} columns, but the head was fitted on "
                f"{problem.columns}. Pass the same columns, in the same order."
            )
    if metadata.batch_shape:
        scores = arguments.expand_to_tasks(scores, metadata.batch_shape)
    return arguments.expand("x", x, scores.shape[:-2], 1) if problem.columns else None, scores


def without_gaps(x: Tensor | None, state: State) -> Tensor | None:
    """x, with its gaps filled and flagged if the fit allows them."""
    if x is None or "x_medians" not in state:
        return x
    x = x if x.is_floating_point() else x.double()
    return fill_gaps(
        x, state["x_medians"], state.get("x_flagged", x.new_zeros(0, dtype=torch.int64))
    )


def refuse_gaps(scores: Tensor, metadata: Metadata, counted: Tensor | None = None) -> None:
    """Unless the fit allows them. scores is (..., N, Z, K), of which the rows `counted` count."""
    if metadata.gappy is not None or not readable(scores) or not scores.detach().sum().isnan():
        return
    gaps = scores.isnan().any(-1)
    gaps = gaps if counted is None else gaps & counted[..., None]
    gaps = gaps.reshape(-1, *gaps.shape[-2:]).any(0)
    for model, *others in [gaps.any(0).nonzero()[:, 0].tolist()] if gaps.any() else []:
        rows = gaps[:, model].nonzero()[:, 0].tolist()
        shown = ", ".join(map(str, rows[:SHOWN_ROWS]))
        shown += f" and {len(rows) - SHOWN_ROWS:,} more" * (len(rows) > SHOWN_ROWS)
        raise ValueError(
            f"Base model {metadata.quoted[model]} has a NaN output in row{'s' * (len(rows) > 1)} "
            f"{shown}.{f' Other models with NaN: {len(others)}.' if others else ''} If NaN means "
            "that a model gave no answer, fit with allow_missing=True. Otherwise check its inputs, "
            "or repair or drop the model."
        )


def _in_order(
    name: str, frame: Any, wanted: Sequence[str] | None, strict: bool
) -> tuple[Any, bool]:
    """A frame's columns in the fit's order, and whether they were found by name."""
    given = column_names(frame)
    if given is None or wanted is None:
        return frame, False
    if missing := [each for each in wanted if each not in given]:
        if strict:
            warnings.warn(
                f"{name} lacks the columns {missing} of the fit, so its own are taken by position. "
                "Give them the names that they had in the fit.",
                stacklevel=5,
            )
        return frame, False
    return frame[list(wanted)], True
