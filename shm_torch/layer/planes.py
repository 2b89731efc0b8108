"""Evaluate a head: each row's plane [g'W, g'w0 + b], and its margin."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .gates import Gate
from .sharing import shared_matmul

WIDE = 4  # with this many outputs for each gate feature, the planes are not worth writing out


@dataclass(frozen=True)
class Planes:
    """The map from x to matrix @ u + constant, where u are the gate's centred features.

    Rows run along the last dimension, so that elementwise work is vectorised over them.
    """

    gate: Gate
    centre: Tensor  # (..., 1, features)
    basis: Tensor | None  # (..., features, len(u)), if the features are projected first
    matrix: Tensor  # (..., Z + 1, len(u))
    constant: Tensor  # (..., Z + 1, 1)

    @staticmethod
    def of(gate: Gate, coefficients: Tensor, b: Tensor, dtype: torch.dtype) -> "Planes":
        """From [W, w0] and b in float64, for work in `dtype`."""
        folded = gate.fold(coefficients)
        centre, basis, matrix = gate.centre.to(dtype), folded.basis, folded.matrix
        constant = folded.constant + pad(b[..., None, None], (matrix.shape[-1] - 1, 0))
        if dtype != torch.float64:  # make up for the centre's rounding
            rounding = centre.double() - gate.centre
            constant = constant + (rounding if basis is None else rounding @ basis) @ matrix
        basis = None if basis is None else basis.to(dtype)
        return Planes(gate, centre, basis, matrix.mT.to(dtype), constant.mT.to(dtype))

    def __call__(self, x: Tensor) -> Tensor:
        """(..., Z + 1, M): each row's normal, then its offset."""
        return self.matrix @ self._features(x) + self.constant

    def margins(self, x: Tensor, phi: Tensor) -> Tensor:
        """(..., M), from x (..., M, m) and phi (..., Z, M)."""
        if phi.shape[-2] <= WIDE * (self.matrix.shape[-1] + 1):
            planes = self(x)
            return (planes[..., :-1, :] * phi).sum(-2) + planes[..., -1, :]
        both = torch.cat([self.matrix, self.constant], -1).mT
        scores = shared_matmul(both[..., :-1], phi.to(both.dtype)) + both[..., -1:]
        return (scores[..., :-1, :] * self._features(x)).sum(-2) + scores[..., -1, :]

    def _features(self, x: Tensor) -> Tensor:
        centred = self.gate.features(x.to(self.centre.dtype)) - self.centre
        return (centred if self.basis is None else shared_matmul(centred, self.basis)).mT
