"""Effects for new tasks from a few labelled rows of each, and newer ones for known tasks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from ...explanation import Explanation
from ..linear.losses import Loss
from ..prediction import Effects, Query
from ..rows.arrangement import Data
from .batch import Chunks, TaskBatch
from .ids import KnownIds
from .solver import solve
from .terms import PriorSD, Terms, padded, row_information, usual_prior


class Queried(Protocol):
    """A head, as far as `Adapted` needs it."""

    def _query(self, x: Any, scores: Any, tasks: Any) -> Query: ...

    def _fit_mark(self) -> object: ...


class Adapted:
    """A head with effects for some tasks, as `adapt` returns it. It is called like the head.

    If `adapt` was given `tasks`, its methods take those ids too. Otherwise they take rows for each
    task, in the same leading dimensions, or one set of rows for all. A pickle holds the head too.
    """

    def __init__(self, head: Queried, coefficients: Tensor, ids: KnownIds | None) -> None:
        self.coefficients = coefficients  # (..., D), or with ids (T + 1, D)
        self._head, self._mark, self._ids = head, head._fit_mark(), ids

    def __call__(self, x: Tensor | None, scores: Tensor, tasks: Any = None) -> Tensor:
        """Calibrated logits or predictions, shaped like one base model's."""
        return self._query(x, scores, tasks).values()

    def predict_proba(self, x: Tensor | None, scores: Tensor, tasks: Any = None) -> Tensor:
        """The probabilities, shaped like the logits."""
        query = self._query(x, scores, tasks)
        return query.metadata.problem.probabilities(query.values())

    def explain(
        self,
        x: Tensor | None,
        scores: Tensor,
        names: Sequence[str] | None = None,
        tasks: Any = None,
    ) -> Explanation:
        """Each model's weight in each task, and its contribution to what a call gives."""
        return self._query(x, scores, tasks).explain(names)

    def __repr__(self) -> str:
        tasks = tuple(self.coefficients.shape[:-1]) if self._ids is None else len(self._ids)
        return f"Adapted(tasks={tasks})"

    def __getstate__(self) -> dict[str, Any]:
        """Gradients cannot cross a pickle."""
        return vars(self) | {"coefficients": self.coefficients.detach()}

    def _query(self, x: Tensor | None, scores: Tensor, tasks: Any) -> Query:
        if self._head._fit_mark() is not self._mark:
            raise ValueError("The head has got another fit since adapt(). Call adapt() again.")
        if (tasks is None) != (self._ids is None):
            raise ValueError("Pass tasks= both to adapt() and here, or to neither.")
        query, shape = self._head._query(x, scores, None), self.coefficients.shape[:-1]
        if self._ids is not None:
            place = self._ids.find(tasks, query.scores.shape[:-2], query.scores.device)
            return replace(query, effects=Effects(self.coefficients, place))
        try:
            shape = torch.broadcast_shapes(query.scores.shape[:-3], shape)
        except RuntimeError:
            raise ValueError(
                f"scores has the task dimensions {tuple(query.scores.shape[:-3])}, but the head "
                f"was adapted to {tuple(shape)}. Pass rows for each task, or one set for all."
            ) from None
        scores = query.scores.expand(*shape, *query.scores.shape[-3:])
        x = None if query.x is None else query.x.expand(*shape, *query.x.shape[-2:])
        first = torch.zeros((), dtype=torch.int64, device=scores.device).expand(scores.shape[:-2])
        effects = Effects.of(self.coefficients[..., None, :], first)
        return replace(query, x=x, scores=scores, effects=effects)


def adapt_each(query: Query, support: Data) -> Tensor:
    """The effects (..., D) of the tasks along the leading dimensions."""
    *shape, rows = support.weight.shape
    tasks = math.prod(shape)
    terms, targets = query.terms().posed(support.labels)
    prior_sd = _prior_sd(query, terms).expand(*shape, -1)
    if not tasks or not rows:
        return torch.zeros_like(prior_sd)

    def flat(part: Tensor) -> Tensor:
        return part.reshape(tasks, *part.shape[len(shape) :])

    weight = flat(support.weight).to(targets.dtype)
    batch = TaskBatch.of(terms.map(flat), flat(targets), weight[..., None], weight > 0)
    return _solve(batch, query.metadata.loss, flat(prior_sd)).reshape(prior_sd.shape)


def adapt_by_id(query: Query, support: Data, seen: Tensor) -> Tensor:
    """The query's table of effects (T + 1, D), once the support's rows have joined the `seen`
    (T + 1,) rows of each task. Those narrow its prior, around the effects that they gave."""
    assert query.effects is not None
    table, place = query.effects
    terms, targets = query.terms().posed(support.labels)
    prior_sd = _prior_sd(query, terms)
    table = padded(table, len(prior_sd)).to(prior_sd.dtype)
    rows = ((support.weight > 0) & (place < len(table) - 1)).nonzero()[:, 0]
    if not len(rows):
        return table
    present, task = place[rows].unique(return_inverse=True)
    information = seen[present, None].to(prior_sd.dtype) * row_information(query.metadata)
    prior_sd = prior_sd * (1 + information * prior_sd.square()).rsqrt()
    weight = support.weight[rows, None].to(targets.dtype)
    batch = Chunks.of(task, len(present)).batch(terms.at(rows), targets[rows], weight)
    return table.index_add(0, present, _solve(batch, query.metadata.loss, prior_sd)[:, 0])


def _prior_sd(query: Query, terms: Terms) -> Tensor:
    """(..., D), as the fit has tuned it."""
    tuned = query.state.get("task_spreads")
    prior = usual_prior(query.metadata)
    if tuned is not None:
        prior = PriorSD(*tuned.to(terms.shared.dtype).split(1, -1))
    return prior.of_coefficients(terms, directed=True)


def _solve(batch: TaskBatch, loss: Loss, prior_sd: Tensor) -> Tensor:
    # How many steps it takes depends on the values, so a compiler must leave it out of its graph.
    run = torch.compiler.disable(solve) if torch.compiler.is_compiling() else solve
    return run(batch, loss, prior_sd[:, None])
