"""Corrections for new tasks, from a few labelled rows of each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...explanation import Explanation
from ...layer.inputs import as_tensor
from ..arguments import as_weight
from ..evaluation import Corrections, Query
from ..facts import Form
from ..rows.arrangement import Data
from .batch import Batch
from .losses import Loss
from .solver import solve
from .terms import Spreads, Terms


@dataclass(frozen=True, eq=False, repr=False)
class Adapted:
    """A head with a correction for each of some new tasks, as `adapt` returns it.

    Its methods take rows for each task, in the same leading dimensions, or one set of rows for all.
    """

    read: Callable[[Tensor | None, Tensor], Query]
    coefficients: Tensor  # (..., D)

    def __call__(self, x: Tensor | None, scores: Tensor) -> Tensor:
        """Calibrated logits or predictions, shaped like one base model's."""
        return self._query(x, scores).values()

    def predict_proba(self, x: Tensor | None, scores: Tensor) -> Tensor:
        """The probabilities, shaped like the logits."""
        query = self._query(x, scores)
        return query.facts.form.probabilities(query.values())

    def explain(
        self, x: Tensor | None, scores: Tensor, names: Sequence[str] | None = None
    ) -> Explanation:
        """Each model's weight in each task, and its contribution to what a call gives."""
        return self._query(x, scores).explain(names)

    def __repr__(self) -> str:
        return f"Adapted(tasks={tuple(self.coefficients.shape[:-1])})"

    def _query(self, x: Tensor | None, scores: Tensor) -> Query:
        query, tasks = self.read(x, scores), self.coefficients.shape[:-1]
        try:
            shape = torch.broadcast_shapes(query.scores.shape[:-3], tasks)
        except RuntimeError:
            raise ValueError(
                f"scores has the task dimensions {tuple(query.scores.shape[:-3])}, but the head "
                f"was adapted to {tuple(tasks)}. Pass rows for each task, or one set for all."
            ) from None
        scores = query.scores.expand(*shape, *query.scores.shape[-3:])
        x = None if query.x is None else query.x.expand(*shape, *query.x.shape[-2:])
        first = torch.zeros((), dtype=torch.int64, device=scores.device).expand(scores.shape[:-2])
        corrections = Corrections.of(self.coefficients[..., None, :], first)
        return replace(query, x=x, scores=scores, corrections=corrections)


def read_support(
    x: Tensor | None,
    scores: Tensor,
    labels: Any,
    sample_weight: Any,
    form: Form,
    as_targets: Callable[[Tensor, Tensor, Form], Tensor],
) -> Data:
    """The rows to adapt on, each with all leading dimensions, and with zeros in the padding."""
    leading, labels = scores.shape[:-2], as_tensor("labels", labels, scores)
    columns = form.target == "multilabel" or (form.target == "regression" and form.classes > 1)
    wanted = (*leading, form.classes) if columns else tuple(leading)
    if form.target == "regression" and labels.shape == (*wanted, 1):
        labels = labels[..., 0]
    if labels.shape != wanted:
        raise ValueError(
            f"labels has shape {tuple(labels.shape)}, but these scores need {wanted}. pad_tasks "
            "joins tasks of unequal length."
        )
    weight = as_weight(sample_weight, scores, leading)
    targets = as_targets(labels.flatten(0, len(leading) - 1), weight.flatten(), form)
    if sample_weight is not None:
        absent = (weight == 0)[..., None]
        x = None if x is None else x.masked_fill(absent, 0)
        scores = scores.masked_fill(absent[..., None], 0)
    return Data(x, scores, targets.unflatten(0, leading), weight, None)


def adapt_corrections(terms: Terms, support: Data, spreads: Tensor | None, loss: Loss) -> Tensor:
    """Each task's coefficients (..., D). `spreads` (..., 3) are those that the fit has tuned."""
    *shape, rows = support.weight.shape
    tasks = math.prod(shape)
    terms, targets = terms.posed(support.labels)
    given = loss.usual if spreads is None else Spreads(*spreads.to(targets.dtype).split(1, -1))
    spread = given.of_coefficients(terms, directed=True)
    spread = spread.expand(*shape, -1)
    if not tasks or not rows:
        return torch.zeros_like(spread)

    def flat(part: Tensor) -> Tensor:
        return part.reshape(tasks, *part.shape[len(shape) :])

    weight = flat(support.weight).to(targets.dtype)
    terms = Terms(*map(flat, terms[:3]))
    batch = Batch.of(terms, flat(targets), weight[..., None], weight > 0)
    # How many steps it takes depends on the values, so a compiler must leave it out of its graph.
    run = torch.compiler.disable(solve) if torch.compiler.is_compiling() else solve
    return run(batch, loss, flat(spread)[:, None]).reshape(spread.shape)
