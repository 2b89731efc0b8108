"""Why each sample got its result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

from .report import NAME, Report

BASELINE, TOTAL = "baseline", "total"
MOST_LINES = 40  # that are printed, unless one result takes more


@dataclass(frozen=True, repr=False)
class Explanation:
    """`margin == contributions.sum(-1) + offset`, with one column for each of `names`.

    The fields are tensors from the layer and the ensemble, and arrays from the estimators.
    `explanation["forest"]` is that model's column of `contributions`. `explanation[0]` explains
    the first row alone, and `explanation[0, 2]` its third class or quantile. An explanation prints
    as a table, and `pandas.DataFrame` takes it.

    Example:
        >>> import numpy as np
        >>> Explanation(["a", "b"], np.array([0.5, 0.25]), np.array([2.0, 1.0]), np.array(-1.0))
                  weight  contribution
        a         0.5000        2.0000
        b         0.2500        1.0000
        baseline               -1.0000
        total                   2.0000
        <BLANKLINE>
        The baseline is the offset: the part of the total that is credited to no model.
    """

    names: list[str]
    weights: Any  # (..., Z): the normal of each sample's plane
    contributions: Any  # (..., Z): the weights times the base outputs
    offset: Any  # (...)

    @property
    def margin(self) -> Any:
        return self.contributions.sum(-1) + self.offset

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            offset = self.offset[key]
            key = (*key, slice(None)) if isinstance(key, tuple) else (key, slice(None))
            return Explanation(self.names, self.weights[key], self.contributions[key], offset)
        if key not in self.names:
            raise KeyError(f"No base model is named {key!r}. The names are {self.names}.")
        return self.contributions[..., self.names.index(key)]

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """The lines of the table, without the totals. Where there are several results, "index"
        tells each one's place in `offset`."""
        for index in self._indices():
            yield from self._lines(index)[:-1]

    def __repr__(self) -> str:
        shape, shown = tuple(self.offset.shape), max(1, MOST_LINES // (len(self.names) + 2))
        try:
            lines = [
                line for index in islice(self._indices(), shown) for line in self._lines(index)
            ]
        except RuntimeError:  # tensors without values, as under `vmap`
            lines = []
        if not lines:
            return f"Explanation(names={self.names}, shape={shape})"
        notes = ["The baseline is the offset: the part of the total that is credited to no model."]
        if math.prod(shape) > shown:
            notes.append(f"These are the first {shown} results of {shape}. Pick one, as in [0].")
        return repr(Report({title: [line[title] for line in lines] for title in lines[0]}, notes))

    def _indices(self) -> Iterator[tuple[int, ...]]:
        return product(*map(range, self.offset.shape))

    def _lines(self, index: tuple[int, ...]) -> list[dict[str, Any]]:
        weights, parts = self.weights[index].tolist(), self.contributions[index].tolist()
        parts.append(self.offset[index].item())
        place = (
            {"index": index[0] if len(index) == 1 else index}
            if math.prod(self.offset.shape) > 1
            else {}
        )
        cells = zip(
            [*self.names, BASELINE, TOTAL],
            [*weights, None, None],
            [*parts, sum(parts)],
            strict=True,
        )
        return [{**place, NAME: name, "weight": w, "contribution": c} for name, w, c in cells]
