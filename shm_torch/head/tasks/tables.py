"""The saved tensors that have a row for each known task, and a last one for unknown ids."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..metadata import Metadata
from ..prediction import Effects, Query
from ..state import State
from .ids import KnownIds
from .terms import padded

# Each one's key, and its dimension that runs over the tasks.
TABLES = {"task_coefficients": 0, "task_rows": 0, "drift_task_sums": 1, "drift_task_masses": 1}
UNCOUNTED_ROWS = 20.0  # what a task of format 3, which kept no counts, is taken to have had


def known_ids(state: State, metadata: Metadata) -> KnownIds | None:
    if "task_coefficients" not in state:
        return None
    return KnownIds(state.get("task_ids"), metadata.task_names)


def with_new_tasks(query: Query, tasks: Any, counted: Tensor) -> Query:
    """The query for these tasks, with places in the tables for those of the `counted` rows."""
    state, metadata, like = dict(query.state), query.metadata, query.state["W"]
    known = known_ids(state, metadata)
    if known is None:
        known = KnownIds.none_like(tasks, like.device)
        width = query.scores.shape[-2] + metadata.problem.numbers + metadata.problem.width
        state["task_coefficients"] = like.new_zeros(1, width)
    if "task_rows" not in state:
        state["task_rows"] = padded(like.new_full((len(known),), UNCOUNTED_ROWS), len(known) + 1)

    joined, source = known.joined(tasks, counted)
    state |= {
        key: state[key].index_select(dim, source) for key, dim in TABLES.items() if key in state
    }
    if "task_widths" in state:  # a task that is being learnt soon errs no more than the others
        new = padded(source[:-1] == len(known), len(source))
        state["task_widths"] = state["task_widths"][source].masked_fill(new, 1)
    effects = Effects(state["task_coefficients"], joined.find(tasks, counted.shape, like.device))
    metadata = metadata._replace(task_names=joined.names)
    return replace(query, state=state | joined.tensors(), metadata=metadata, effects=effects)
