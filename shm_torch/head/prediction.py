"""Evaluate a stored fit, in blocks of rows that bound the temporaries.

A result is the formula's value, plus any random effects: those that `update` has learnt for all
rows, those for a model that is down, and a task's. Last, quantiles are sorted, and a result that
must not be negative is raised to 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..explanation import Explanation
from ..tracing import in_graph, readable
from .arguments import as_sources, numbered
from .gates.features import Gates
from .metadata import Metadata
from .state import State
from .tasks.terms import Terms

BLOCK_ENTRIES = 2**20  # about the largest temporary of a prediction


class Formula(Protocol):
    """A stored fit, as a function of x and scores (..., N, Z, K) in at least float32."""

    @property
    def gates(self) -> Gates: ...

    @property
    def rare(self) -> Tensor | None:
        """The classes (..., K) that get no coefficients of their own."""

    def values(self, x: Tensor | None, scores: Tensor) -> Tensor:
        """(..., N, K)"""

    def terms(self, x: Tensor | None, scores: Tensor) -> Terms:
        """The values, and what random effects are made of."""

    def weights(
        self, x: Tensor | None, scores: Tensor, slopes: Tensor | None, kept: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The weights (..., N, K, Z), and what they weigh. They count the effects' `slopes`
        (..., N, S), and the share of the fit's departure that updates have `kept`."""

    def mean(self, scores: Tensor) -> Tensor:
        """The values (N, K) that the models' plain mean gives."""

    def with_outcomes(
        self, scores: Tensor, targets: Tensor, weight: Tensor, decay: float
    ) -> dict[str, Tensor]:
        """Those of its own tensors that an update changes."""


class Effects(NamedTuple):
    table: Tensor  # (T, D): the tasks' coefficients
    place: Tensor  # (..., N): each row's in the table

    @classmethod
    def of(cls, tables: Tensor, place: Tensor) -> "Effects":
        """From a table (..., T, D) for each of the leading dimensions, and places within it."""
        if tables.ndim == 2:
            return cls(tables, place)
        count = torch.arange(tables.shape[:-2].numel(), device=place.device)
        return cls(
            tables.flatten(0, -2), place + count.view(*tables.shape[:-2], 1) * tables.shape[-2]
        )


@dataclass(frozen=True)
class Query:
    """Checked rows for a fit: x (..., N, m), and the scores (..., N, Z, K) of the models in use."""

    formula: Formula
    state: State
    metadata: Metadata
    x: Tensor | None
    scores: Tensor
    effects: Effects | None = None

    def values(self) -> Tensor:
        """Shaped like one base model's outputs."""
        (values,) = self._in_blocks(self._values)
        return self.metadata.problem.shaped(values.to(self.scores.dtype))

    def explain(self, names: Sequence[str] | None) -> Explanation:
        problem, used = self.metadata.problem, self.metadata.used
        count = problem.score_shape[0]
        names = self.metadata.models or numbered(count) if names is None else names
        names = [source.name for source in as_sources(names, count)]
        weights, contributions, offset = self._in_blocks(self._parts)
        if used is not None:
            place = [used.index(model) if model in used else len(used) for model in range(count)]
            pad = torch.nn.functional.pad
            weights, contributions = (
                pad(each, (0, 1))[..., place] for each in (weights, contributions)
            )
        if problem.mirrored:
            weights = torch.cat([weights, weights], -2) / 2
            contributions = torch.cat([-contributions, contributions], -2) / 2
        elif problem.bare:
            weights, contributions = weights.squeeze(-2), contributions.squeeze(-2)
        return Explanation(names, weights, contributions, problem.shaped(offset))

    def terms(self) -> Terms:
        """Their values have all effects, but are not yet `finished`."""
        return Terms(*self._in_blocks(self._terms))

    def at(self, rows: Tensor) -> "Query":
        """Some of the rows, where there are no leading dimensions."""
        effects = self.effects and self.effects._replace(place=self.effects.place[rows])
        x = None if self.x is None else self.x[rows]
        return replace(self, x=x, scores=self.scores[rows], effects=effects)

    def finished(self, values: Tensor, scores: Tensor) -> Tensor:
        if self.metadata.quantiles is not None:
            values = values.sort(-1).values
        return self.not_below_zero(values, scores)

    def not_below_zero(self, values: Tensor, scores: Tensor) -> Tensor:
        """Where neither the fit nor the row has a negative number."""
        if "non_negative" not in self.state:
            return values
        negative = (scores < 0).any(-2)
        if self.metadata.quantiles is not None:
            negative = negative.any(-1, keepdim=True)
        return values.relu().where(self.state["non_negative"] & ~negative, values)

    def outages(self, scores: Tensor) -> Tensor:
        """Each model's share (..., N, Z) in the row's outage. They add up to 1, or to 0."""
        down = (self.metadata.problem.gaps(scores).any(-2) & self.state["outage_models"]).double()
        return down / down.sum(-1, keepdim=True).clamp_min(1)

    def _coefficients(self, scores: Tensor, place: Tensor | None) -> list[Tensor]:
        """Of each kind of effect that applies, (..., N or 1, D)."""
        found = [] if self.effects is None else [self.effects.table[place]]
        if "drift" in self.state:
            found.append(self.state["drift"])
        if "outage_effects" in self.state and (not readable(scores) or scores.isnan().any()):
            found.append(self.outages(scores) @ self.state["outage_effects"])
        return found

    def _values(self, x: Tensor | None, scores: Tensor, place: Tensor | None) -> Sequence[Tensor]:
        if not self._coefficients(scores, place):
            return [self.finished(self.formula.values(x, scores), scores)]
        return [self.finished(self._terms(x, scores, place)[0], scores)]

    def _terms(self, x: Tensor | None, scores: Tensor, place: Tensor | None) -> Sequence[Tensor]:
        terms = self.formula.terms(x, scores)
        values = sum(map(terms.effect, self._coefficients(scores, place)), terms.shared)
        if "drift" in self.state:
            values = values + self.state["drift_departure"].to(values.dtype) * terms.departure
        return [part for part in terms._replace(shared=values) if part is not None]

    def _parts(self, x: Tensor | None, scores: Tensor, place: Tensor | None) -> Sequence[Tensor]:
        values, outputs, *_ = self._terms(x, scores, place)
        slopes = [each[..., : outputs.shape[-1]] for each in self._coefficients(scores, place)]
        weights, weighed = self.formula.weights(
            x,
            scores,
            sum(slopes[1:], slopes[0]) if slopes else None,
            1 + self.state.get("drift_departure", 0.0),
        )
        contributions = weights * weighed
        if self.metadata.quantiles is not None:
            order = values.argsort(-1)[..., None].expand_as(weights)
            weights, contributions = weights.gather(-2, order), contributions.gather(-2, order)
        offset = self.finished(values, scores) - contributions.sum(-1)
        return [part.to(self.scores.dtype) for part in (weights, contributions, offset)]

    def _in_blocks(self, step: Callable[..., Sequence[Tensor]]) -> Sequence[Tensor]:
        """The results of `step` for all rows."""
        place = None if self.effects is None else self.effects.place
        wide = torch.promote_types(self.scores.dtype, torch.float32)
        with torch.autocast(self.scores.device.type, enabled=False):
            if in_graph() or self.scores.shape[:-2].numel() <= self._block_rows():
                return step(self.x, self.scores.to(wide), place)
            # Leading dimensions that the fit does not have are just more rows.
            leading = self.scores.shape[:-2]
            axis = len(leading) - 1 if self.metadata.batch_shape else 0
            size = max(16, self._block_rows() // leading[:axis].numel())
            count = -(-leading[axis:].numel() // size)

            def split(rows: Tensor | None) -> Sequence[Tensor | None]:
                joined = None if rows is None else rows.flatten(axis, len(leading) - 1)
                return [None] * count if joined is None else joined.split(size, axis)

            scores = self.scores.flatten(axis, len(leading) - 1).split(size, axis)
            blocks = zip(split(self.x), scores, split(place), strict=True)
            results = zip(*(step(x, s.to(wide), p) for x, s, p in blocks), strict=True)
            return [torch.cat(each, axis).unflatten(axis, leading[axis:]) for each in results]

    def _block_rows(self) -> int:
        width = (
            2 * self.metadata.problem.classes * self.scores.shape[-2] + self.formula.gates.width()
        )
        return BLOCK_ENTRIES // (width + (self.effects.table.shape[1] if self.effects else 0))
