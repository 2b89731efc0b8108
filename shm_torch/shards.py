"""Reductions over rows that may be spread over the ranks of a process group."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class _RankFailure(RuntimeError):
    """A failure that every rank already knows of."""


@dataclass(frozen=True)
class Shards:
    """Combines each rank's partial result. Without a group, every method is the identity."""

    group: Any = None

    @property
    def size(self) -> int:
        return 1 if self.group is None else dist.get_world_size(self.group)

    def sum(self, partial: Tensor) -> Tensor:
        """Differentiable: the loss is taken to be the sum of the ranks' losses."""
        return partial if self.group is None else _Sum.apply(partial, self)

    def total(self, rows: Tensor) -> Tensor:
        """The sum over the last dimension, on all ranks."""
        return self.sum(rows.sum(-1))

    def max(self, partial: Tensor) -> Tensor:
        return partial if self.group is None else self.reduce(partial, dist.ReduceOp.MAX)

    def any(self, partial: Tensor) -> Tensor:
        return partial if self.group is None else self.max(partial.long()).bool()

    def largest(self, count: int, device: torch.device) -> int:
        return count if self.group is None else int(self.max(torch.tensor(count, device=device)))

    def gather(self, rows: Tensor) -> Tensor:
        """Join equally many rows (..., n, columns) from each rank."""
        if self.group is None:
            return rows
        count, rank = rows.shape[-2], dist.get_rank(self.group)
        padding = (0, 0, rank * count, (self.size - rank - 1) * count)
        return self.sum(torch.nn.functional.pad(rows, padding))

    def reduce(self, partial: Tensor, op: Any) -> Tensor:
        self._check_in(partial.numel(), partial.device)
        result = partial.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(result, op, self.group)
        return result

    @contextmanager
    def together(self, device: torch.device) -> Iterator[None]:
        """An exception on one rank inside this block raises on all of them."""
        if self.group is None:
            yield
            return
        try:
            yield
        except _RankFailure:
            raise
        except BaseException:
            self._exchange(dist.get_rank(self.group), 0, device)
            raise
        self._check_in(-1, device)

    def _exchange(self, failed_rank: int, size: int, device: torch.device) -> list[int]:
        header = torch.tensor([failed_rank, size, -size], device=device)
        dist.all_reduce(header, dist.ReduceOp.MAX, self.group)
        return header.tolist()

    def _check_in(self, size: int, device: torch.device) -> None:
        # Every collective starts with this fixed-size one, which a failing rank can always join.
        failed_rank, largest, negated_smallest = self._exchange(-1, size, device)
        if failed_rank >= 0:
            raise _RankFailure(f"Rank {failed_rank} failed during the solve. See its error.")
        if largest != -negated_smallest:
            raise _RankFailure(
                "The ranks disagree on the problem's shape. Only the number of rows may differ: "
                "give every rank the same tasks, columns and options."
            )


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, partial: Tensor, shards: Shards) -> Tensor:
        ctx.shards = shards
        return shards.reduce(partial, dist.ReduceOp.SUM)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.shards.sum(grad), None
