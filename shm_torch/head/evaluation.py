"""Evaluate a stored fit, in blocks of rows that bound the temporaries."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..explanation import Explanation
from ..tracing import in_graph
from .arguments import as_sources, numbered
from .facts import Facts
from .gates.features import Gates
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

    def parts(
        self, x: Tensor | None, scores: Tensor, slopes: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The weights and contributions (..., N, K, Z), and the offset (..., N, K) that completes
        the values. A task's `slopes` (..., N, S) count in the weights."""

    def task_terms(self, x: Tensor | None, scores: Tensor) -> Terms:
        """The values, and what a task's correction is made of."""


class Corrections(NamedTuple):
    table: Tensor  # (T, D): coefficients
    place: Tensor  # (..., N): each row's in the table

    @classmethod
    def of(cls, tables: Tensor, place: Tensor) -> "Corrections":
        """From a table (..., T, D) for each of the leading dimensions, and places within it."""
        if tables.ndim == 2:
            return cls(tables, place)
        count = torch.arange(tables.shape[:-2].numel(), device=place.device)
        return cls(
            tables.flatten(0, -2), place + count.view(*tables.shape[:-2], 1) * tables.shape[-2]
        )


@dataclass(frozen=True)
class Query:
    """Checked rows for a fit: x (..., N, m), and scores (..., N, Z, K)."""

    formula: Formula
    facts: Facts
    x: Tensor | None
    scores: Tensor
    corrections: Corrections | None = None

    def values(self) -> Tensor:
        """Shaped like one base model's outputs."""
        (values,) = self._in_blocks(self._values)
        return self.facts.form.shaped(values.to(self.scores.dtype))

    def explain(self, names: Sequence[str] | None) -> Explanation:
        form, count = self.facts.form, self.facts.form.score_shape[0]
        names = self.facts.models or numbered(count) if names is None else names
        names = [source.name for source in as_sources(names, count)]
        weights, contributions, offset = self._in_blocks(self._parts)
        if form.mirrored:
            weights = torch.cat([weights, weights], -2) / 2
            contributions = torch.cat([-contributions, contributions], -2) / 2
        elif form.bare:
            weights, contributions = weights.squeeze(-2), contributions.squeeze(-2)
        return Explanation(names, weights, contributions, form.shaped(offset))

    def terms(self) -> Terms:
        return Terms(*self._in_blocks(self._terms))

    def _values(self, x: Tensor | None, scores: Tensor, place: Tensor | None) -> Sequence[Tensor]:
        if self.corrections is None:
            return [self.formula.values(x, scores)]
        terms = self.formula.task_terms(x, scores)
        return [terms.shared + terms.correction(self.corrections.table[place])]

    def _parts(self, x: Tensor | None, scores: Tensor, place: Tensor | None) -> Sequence[Tensor]:
        if self.corrections is None:
            weights, contributions, offset = self.formula.parts(x, scores)
        else:
            terms, coefficients = self.formula.task_terms(x, scores), self.corrections.table[place]
            slopes = coefficients[..., : terms.outputs.shape[-1]].to(terms.outputs.dtype)
            weights, contributions, offset = self.formula.parts(x, scores, slopes)
            offset = offset + terms.correction(coefficients)
        return [part.to(self.scores.dtype) for part in (weights, contributions, offset)]

    def _terms(self, x: Tensor | None, scores: Tensor, place: Tensor | None) -> Sequence[Tensor]:
        return [part for part in self.formula.task_terms(x, scores) if part is not None]

    def _in_blocks(self, step: Callable[..., Sequence[Tensor]]) -> Sequence[Tensor]:
        """The results of `step` for all rows."""
        place = None if self.corrections is None else self.corrections.place
        wide = torch.promote_types(self.scores.dtype, torch.float32)
        with torch.autocast(self.scores.device.type, enabled=False):
            if in_graph() or self.scores.shape[:-2].numel() <= self._block_rows():
                return step(self.x, self.scores.to(wide), place)
            # Leading dimensions that the fit does not have are just more rows.
            leading = self.scores.shape[:-2]
            axis = len(leading) - 1 if self.facts.tasks else 0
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
        form = self.facts.form
        width = 2 * form.classes * form.score_shape[0] + self.formula.gates.width()
        return BLOCK_ENTRIES // (
            width + (self.corrections.table.shape[1] if self.corrections else 0)
        )
