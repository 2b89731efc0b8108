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

    def at(self, x: Tensor) -> Tensor:
        """(..., Z + 1, M): each row's normal, then its offset."""
        return self.matrix @ self._features(x) + self.constant

    def margins(self, x: Tensor, phi: Tensor) -> Tensor:
        """(..., M), from x (..., M, m) and phi (..., Z, M)."""
        if phi.shape[-2] <= WIDE * (self.matrix.shape[-1] + 1):
            return _affine(self.at(x), phi)
        both = torch.cat([self.matrix, self.constant], -1).mT
        scores = shared_matmul(both[..., :-1], phi.to(both.dtype)) + both[..., -1:]
        return _affine(scores, self._features(x))

    def _features(self, x: Tensor) -> Tensor:
        centred = self.gate.features(x.to(self.centre.dtype)) - self.centre
        return (centred if self.basis is None else shared_matmul(centred, self.basis)).mT


def _affine(coefficients: Tensor, values: Tensor) -> Tensor:
    """For each column, the product of `coefficients` (..., k + 1, M) and [values; 1]."""
    # Not by indexing: in torch 2.6 a `:` over the rows would bound their number in an export.
    slopes, constant = coefficients.narrow(-2, 0, values.shape[-2]), coefficients.select(-2, -1)
    return (slopes * values).sum(-2) + constant
