"""`Head.adapt` for rows that name their tasks, where the head takes a task in each dimension."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

Rowwise = Callable[[Tensor | None, Tensor, Any], Tensor]  # of x, scores and task ids


def adapt_by_task(
    head: Any, x: Tensor | None, scores: Tensor, targets: Tensor, weight: Tensor | None, ids: Any
) -> Rowwise:
    """Rows without ids are one task. A query of no such task gets what the head gives it."""
    if ids is None:
        alone = head.adapt(x, scores, targets, weight)
        return lambda x, scores, _: alone(x, scores)

    place_of = {task: place for place, task in enumerate(dict.fromkeys(ids.tolist()))}
    support = _Grid(
        np.array([place_of[task] for task in ids.tolist()]), len(place_of), scores.device
    )
    weight = support.real if weight is None else weight[support.rows] * support.real
    adapted = head.adapt(support.pad(x), support.pad(scores), targets[support.rows], weight)

    def answer(x: Tensor | None, scores: Tensor, ids: Any) -> Tensor:
        if ids is None and len(place_of) > 1:
            raise ValueError(
                f"adapt() was given {len(place_of)} tasks, but these rows do not name theirs. Give "
                "them the entry that task_key names."
            )
        places = [0] * len(scores) if ids is None else [place_of.get(t, -1) for t in ids.tolist()]
        known = np.array(places) >= 0
        if not known.any():
            return head(x, scores, tasks=ids)
        queries = _Grid(np.array(places), len(place_of), scores.device)
        values = adapted(queries.pad(x), queries.pad(scores))[queries.cells]
        if known.all():
            return values
        is_known = torch.from_numpy(known).to(values.device).reshape(-1, *[1] * (values.ndim - 1))
        return values.where(is_known, head(x, scores, tasks=ids))

    return answer


class _Grid:
    """Rows laid out as (tasks, the most rows of any). A place of -1 leaves a row out."""

    def __init__(self, places: np.ndarray, tasks: int, device: torch.device) -> None:
        kept = np.flatnonzero(places >= 0)
        kept = kept[np.argsort(places[kept], kind="stable")]
        counts = np.bincount(places[kept], minlength=tasks)
        turns = np.zeros(len(places), int)  # each row's number within its task
        turns[kept] = np.arange(len(kept)) - np.repeat(counts.cumsum() - counts, counts)
        rows = np.zeros((tasks, counts.max()), int)
        rows[places[kept], turns[kept]] = kept
        real = np.arange(counts.max()) < counts[:, None]
        self.rows, self.real = (torch.from_numpy(part).to(device) for part in (rows, real))
        self.cells = tuple(torch.from_numpy(part).to(device) for part in (places, turns))

    def pad(self, values: Tensor | None) -> Tensor | None:
        return None if values is None else values[self.rows]
