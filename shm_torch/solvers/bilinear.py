"""How a problem's KKT equations depend on the tensors that make it up.

The equations hold the products A' alpha and A w. Each class here gives those for its form of A,
with their derivatives in that form's `tensors`, in operations that can be differentiated again.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from .design import Dense, Design, Kronecker

Tensors = tuple[Tensor, ...]
Point = tuple[Tensor, Tensor]  # w (B, D + 1) and alpha (B, N)


class Bilinear(Protocol):
    def products(self, tensors: Tensors, w: Tensor, alpha: Tensor) -> Point:
        """A' alpha, on this rank's rows, and A w."""

    def change(self, tensors: Tensors, tangents: Tensors, w: Tensor, alpha: Tensor) -> Point:
        """The derivative of `products` along `tangents`."""

    def gradients(self, tensors: Tensors, point: Point, adjoint: Point) -> Tensors:
        """Of alpha' A u + v' A w, where `point` is (w, alpha) and `adjoint` is (u, v)."""


@dataclass(frozen=True)
class OfDense:
    """The tensors are (A',)."""

    def products(self, tensors: Tensors, w: Tensor, alpha: Tensor) -> Point:
        design = Dense(*tensors)
        return design.lift(alpha), design.margins(w)

    def change(self, tensors: Tensors, tangents: Tensors, w: Tensor, alpha: Tensor) -> Point:
        return self.products(tangents, w, alpha)

    def gradients(self, tensors: Tensors, point: Point, adjoint: Point) -> Tensors:
        (w, alpha), (u, v) = point, adjoint
        return (torch.stack([u, w], 2) @ torch.stack([alpha, v], 1),)


@dataclass(frozen=True)
class OfKronecker:
    """The tensors are (left, right)."""

    signs: Tensor

    def products(self, tensors: Tensors, w: Tensor, alpha: Tensor) -> Point:
        design = Kronecker(tensors[0], tensors[1], self.signs)
        return design.lift(alpha), design.margins(w)

    def change(self, tensors: Tensors, tangents: Tensors, w: Tensor, alpha: Tensor) -> Point:
        unbiased = OfKronecker(torch.zeros_like(self.signs))
        by_left = unbiased.products((tangents[0], tensors[1]), w, alpha)
        by_right = unbiased.products((tensors[0], tangents[1]), w, alpha)
        return by_left[0] + by_right[0], by_left[1] + by_right[1]

    def gradients(self, tensors: Tensors, point: Point, adjoint: Point) -> Tensors:
        (left, right), (w, alpha), (u, v) = tensors, point, adjoint
        matrices = torch.cat([t[:, :-1].reshape(len(t), left.shape[1], -1) for t in (u, w)], 2)
        weights = torch.stack([alpha, v], 1)[:, :, None]  # (B, 2, 1, N): of u's term and of w's
        by_left = torch.bmm(matrices, (weights * right[:, None]).flatten(1, 2))
        by_right = (torch.bmm(matrices.mT, left).unflatten(1, (2, -1)) * weights).sum(1)
        return by_left, by_right


@dataclass(frozen=True)
class OfHessian:
    """The tensors are (H,). With F' alpha put in for w, only the bias is left of it."""

    factor: Design

    def products(self, tensors: Tensors, w: Tensor, alpha: Tensor) -> Point:
        signs = self.factor.signs
        balance = pad((signs * alpha).sum(1, keepdim=True), (w.shape[1] - 1, 0))
        return balance, torch.bmm(alpha[:, None], tensors[0])[:, 0] + signs * w[:, -1:]

    def change(self, tensors: Tensors, tangents: Tensors, w: Tensor, alpha: Tensor) -> Point:
        return torch.zeros_like(w), torch.bmm(alpha[:, None], tangents[0])[:, 0]

    def gradients(self, tensors: Tensors, point: Point, adjoint: Point) -> Tensors:
        return (point[1][:, :, None] * adjoint[1][:, None],)


def split(design: Design, hessian: Tensor | None, fixed: Design) -> tuple[Bilinear, Tensors]:
    """The form of a problem, and the tensors that derivatives flow through. `fixed` is `design`
    as a constant."""
    if hessian is not None:
        return OfHessian(fixed), (hessian,)
    if isinstance(design, Kronecker):
        return OfKronecker(fixed.signs), (design.left, design.right)
    return OfDense(), (design.transposed,)
