"""Reductions over rows that may be spread over the ranks of a process group."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .tracing import Function, differentiated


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

    def agree(self, value: Tensor) -> Tensor:
        """Rank 0's copy of a value that every rank has worked out for itself.

        A reduction gives all ranks the same bits, but what they compute from it differs if their
        hardware rounds differently. They must agree on whatever decides a branch, and on whatever
        magnifies rounding. Derivatives pass through as if nothing had been replaced.
        """
        if self.size == 1:
            return value
        own = value.detach()
        mine = own if dist.get_rank(self.group) == 0 else torch.zeros_like(own)
        if not value.is_floating_point():
            return self.sum(mine.long()).to(value.dtype)
        agreed = self.sum(mine)
        return agreed + (value - own) if differentiated(value) else agreed

    def gather(self, rows: Tensor) -> Tensor:
        """Join equally many rows (..., n, columns) from each rank."""
        if self.group is None:
            return rows
        count, rank = rows.shape[-2], dist.get_rank(self.group)
        padding = (0, 0, rank * count, (self.size - rank - 1) * count)
        return self.sum(torch.nn.functional.pad(rows, padding))

    def reduce(self, partial: Tensor, op: Any) -> Tensor:
        self._check_in(partial.numel(), partial.device)
        device = self._device(partial.device)
        result = partial.detach().to(device, copy=True, memory_format=torch.contiguous_format)
        dist.all_reduce(result, op, self.group)
        return result.to(partial.device)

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

    def _device(self, device: torch.device) -> torch.device:
        """Where to exchange data that are on `device`: NCCL, for one, takes no CPU tensors."""
        if device.type != "cpu":
            return device
        backends = dist.get_backend_config(self.group).split(",")  # as in "cpu:gloo,cuda:nccl"
        types = [backend.split(":")[0] for backend in backends]
        return device if "cpu" in types else torch.device(types[0])

    def _exchange(self, failed_rank: int, size: int, device: torch.device) -> list[int]:
        header = torch.tensor([failed_rank, size, -size], device="cpu").to(self._device(device))
        dist.all_reduce(header, dist.ReduceOp.MAX, self.group)
        return list(map(int, header.cpu()))  # in torch 2.6, `tolist` fails under torch.func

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


class _Sum(Function):
    @staticmethod
    def forward(partial: Tensor, shards: Shards) -> Tensor:
        return shards.reduce(partial, dist.ReduceOp.SUM)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Shards], output: Tensor) -> None:
        ctx.shards = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.shards.sum(grad), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return ctx.shards.sum(tangent)

    @staticmethod
    def vmap(_: Any, dims: tuple[int, None], partial: Tensor, shards: Shards) -> tuple[Tensor, int]:
        return shards.sum(partial.movedim(dims[0], 0)), 0
