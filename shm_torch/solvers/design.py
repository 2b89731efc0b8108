"""The matrix A = [F, signs] of a problem, where FF' is the Hessian.

Samples run along the last dimension, so that elementwise work is vectorised over them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from .batch import Batch

DENSE_ENTRIES = 2**23  # the most entries of one task's A that are ever written out at once


def block_entries(device: torch.device) -> int:
    """How much to work on at once: on a CPU, about what stays in the cache."""
    return 2**19 if device.type == "cpu" else 2**25


def _take(values: Tensor, rows: Tensor) -> Tensor:
    if values.stride(2) > values.stride(1):  # each sample's entries lie side by side
        return values.mT.gather(1, rows[..., None].expand(-1, -1, values.shape[1])).mT
    return values.gather(2, rows[:, None].expand(-1, values.shape[1], -1))


@dataclass(frozen=True)
class Dense(Batch):
    """A, written out."""

    transposed: Tensor  # (B, D + 1, N)

    @property
    def width(self) -> int:
        return self.transposed.shape[1]

    @property
    def signs(self) -> Tensor:
        return self.transposed[:, -1]

    def margins(self, w: Tensor) -> Tensor:
        """A w"""
        return torch.bmm(w[:, None], self.transposed)[:, 0]

    def lift(self, alpha: Tensor) -> Tensor:
        """A' alpha"""
        return torch.bmm(alpha[:, None], self.transposed.mT)[:, 0]

    def gram(self, theta: Tensor) -> Tensor:
        """A' diag(theta) A. Only its upper triangle is sure to be filled in."""
        scaled = self.transposed * theta[:, None]
        band = 16 * math.ceil(self.width / 64)  # BLAS is fastest on multiples of 16
        if self.width <= band or not theta.is_cpu:  # on a GPU, one call is worth the wasted half
            return torch.bmm(scaled, self.transposed.mT)
        gram = theta.new_zeros(len(theta), self.width, self.width)
        for end in range(self.width, 0, -band):
            columns = slice(max(0, end - band), end)
            gram[:, :end, columns] = torch.bmm(scaled[:, :end], self.transposed[:, columns].mT)
        return gram

    def norms(self) -> Tensor:
        """The Hessian's diagonal."""
        features = self.transposed[:, :-1]
        if features.stride(1) == 1:  # spares a temporary, but is slow across any other stride
            return torch.linalg.vector_norm(features, dim=1).square()
        return features.square().sum(1)

    def take(self, rows: Tensor) -> "Dense":
        return Dense(_take(self.transposed, rows))

    def dense(self) -> "Dense":
        return self

    compact = dense


@dataclass(frozen=True)
class Kronecker(Batch):
    """A with rows [kron(left_i, right_i), signs_i], held as its factors. Methods as in `Dense`."""

    left: Tensor  # (B, r, N)
    right: Tensor  # (B, k, N)
    signs: Tensor  # (B, N)

    @property
    def width(self) -> int:
        return self.left.shape[1] * self.right.shape[1] + 1

    def _blocks(self, width: int) -> Iterator[tuple[slice, "Kronecker"]]:
        tasks, count = self.signs.shape
        size = max(512, block_entries(self.signs.device) // (tasks * width))
        if count <= size:
            yield slice(None), self
            return
        for start in range(0, count, size):
            rows = slice(start, start + size)
            yield rows, Kronecker(self.left[..., rows], self.right[..., rows], self.signs[:, rows])

    def margins(self, w: Tensor) -> Tensor:
        matrix = w[:, :-1].unflatten(1, (self.left.shape[1], -1)).mT
        blocks = self._blocks(self.right.shape[1])
        parts = [(torch.bmm(matrix, block.left) * block.right).sum(1) for _, block in blocks]
        return torch.addcmul(torch.cat(parts, 1) if parts[1:] else parts[0], self.signs, w[:, -1:])

    def lift(self, alpha: Tensor) -> Tensor:
        blocks = self._blocks(self.right.shape[1])
        parts = [block.left @ (block.right * alpha[:, None, rows]).mT for rows, block in blocks]
        matrix = sum(parts[1:], parts[0])
        return torch.cat([matrix.flatten(1), (alpha * self.signs).sum(1, keepdim=True)], 1)

    def gram(self, theta: Tensor) -> Tensor:
        parts = (block.dense().gram(theta[:, rows]) for rows, block in self._blocks(self.width))
        return reduce(Tensor.add_, parts)

    def norms(self) -> Tensor:
        return self.left.square().sum(1) * self.right.square().sum(1)

    def take(self, rows: Tensor) -> "Kronecker":
        return Kronecker(
            _take(self.left, rows), _take(self.right, rows), self.signs.gather(1, rows)
        )

    def dense(self) -> Dense:
        tasks, count = self.signs.shape
        transposed = self.signs.new_empty(tasks, self.width, count)
        products = transposed[:, :-1].unflatten(1, (self.left.shape[1], -1))
        torch.mul(self.left[:, :, None], self.right[:, None], out=products)
        transposed[:, -1] = self.signs
        return Dense(transposed)

    def compact(self) -> "Design":
        """Written out, which is faster, unless that is too large."""
        return self.dense() if self.signs.shape[1] * self.width <= DENSE_ENTRIES else self


Design = Dense | Kronecker
