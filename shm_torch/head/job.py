"""What a head's search is given, what it returns, and how it is watched."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..report import Report
from .arguments import Source
from .candidates import Grid
from .facts import Facts, Table
from .rows.folds import Split

Advance = Callable[[float], Any]  # is told each share of one search that is done


@dataclass(frozen=True)
class Job:
    facts: Facts  # as far as they are known before the search
    sources: list[Source]
    grid: Grid
    seed: int
    folds: int
    splits: list[Split] | None  # of the caller's rows


class HeldOut(NamedTuple):
    """The stack's values for the arranged rows, each from members that did not train on it."""

    values: Tensor  # (N, T)
    columns: Tensor  # (N, T): which of the K each is. All in order, but for a shortlist.
    tested: Tensor  # (N,) bool: under given splits, some rows may have no values

    def of_rows(self, stand_in: Tensor, width: int, dtype: torch.dtype) -> Tensor:
        """The values (N, K) of the caller's rows, with NaN where there is none."""
        dtype = torch.promote_types(dtype, torch.float32)
        values = self.values.to(dtype).where(self.tested[:, None], torch.nan)
        # The extra row is that of a stand-in of -1.
        whole = values.new_full((len(values) + 1, width), torch.nan)
        return whole.scatter_(1, self.columns, values)[stand_in]


@dataclass(frozen=True)
class Outcome:
    tensors: dict[str, Tensor]
    table: Table
    held_out: HeldOut
    report: Report
    doubts: list[str]  # of base models, to warn of


@contextmanager
def naming(task: tuple[int, ...]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not task:
            raise
        raise ValueError(f"Task {task[0] if len(task) == 1 else task}: {error}") from error


@contextmanager
def progress(tasks: int, verbose: bool) -> Iterator[Advance]:
    if not verbose:
        yield lambda share: None
        return
    with tqdm(desc="Head", total=100, bar_format="{l_bar}{bar}| [{elapsed}<{remaining}]") as bar:
        yield lambda share: bar.update(min(100 * share / tasks, 100 - bar.n))
