"""What a head's search is given, what it returns, and how it is watched."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .arguments import Source
from .assessment import Measures
from .metadata import Metadata, Table
from .rows.folds import Folds, Split
from .search.selection import Library
from .search.settings import Grid

Advance = Callable[[float], Any]  # is told each share of one search that is done


@dataclass(frozen=True)
class Job:
    metadata: Metadata  # as far as it is known before the search
    sources: list[Source]
    grid: Grid
    seed: int
    folds: int
    splits: list[Split] | None  # of the caller's rows
    max_models: int | None = None
    task_count: int = 0

    def using(self, models: list[int]) -> "Job":
        metadata = self.metadata._replace(used=models).of_used()
        return replace(self, metadata=metadata, sources=[self.sources[each] for each in models])


class HeldOut(NamedTuple):
    """The stack's values for the arranged rows, each from a fold that did not train on it. All
    parts are (N, T). What they hold for an untested row means nothing."""

    values: Tensor
    targets: Tensor
    columns: Tensor  # which of the K each is. All in order, but for a shortlist of classes.
    expansion: Tensor  # a shortlist's inverse inclusion probabilities

    def full(self, tested: Tensor, width: int) -> Tensor:
        """The values (N, K), with NaN where there is none."""
        whole = self.values.new_full((len(self.values), width), torch.nan)
        return whole.scatter_(1, self.columns, self.values.where(tested[:, None], torch.nan))


@dataclass(frozen=True)
class Outcome:
    tensors: dict[str, Tensor]
    table: Table
    held_out: HeldOut
    folds: Folds  # with the half-life that it chose
    shares: list[float]  # of each model
    gated_by: list[str]
    warnings: list[str]  # of base models
    notes: list[str]  # for the report


class Search(Protocol):
    """What classes and numbers each make of the arranged rows."""

    def run(self, advance: Advance) -> Outcome: ...

    def measure(self, held_out: HeldOut, weight: Tensor) -> Measures:
        """Of the models, their mean, and the stack that has these values."""

    def library(self) -> Library:
        """The models, to choose a few from."""


@contextmanager
def naming(index: tuple[int, ...]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not index:
            raise
        raise ValueError(f"Task {index[0] if len(index) == 1 else index}: {error}") from error


@contextmanager
def progress(searches: int, verbose: bool) -> Iterator[Advance]:
    if not verbose:
        yield lambda share: None
        return
    with tqdm(desc="Head", total=100, bar_format="{l_bar}{bar}| [{elapsed}<{remaining}]") as bar:
        yield lambda share: bar.update(min(100 * share / searches, 100 - bar.n))
