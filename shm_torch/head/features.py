"""What the gates see of a row: the models' confidence, directions of x, and bumps in x."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..layer.kernels import choose_landmarks
from ..layer.moments import Measure
from ..layer.whitening import whitener
from ..shards import Shards
from .geometry import Geometry
from .rows import Rows
from .sampling import learning_rows

LANDMARKS = 256
RANKS = {"confidence": 16, "paper": 32, "linear": 24, "rbf": 32}  # in the order of the features
LIFTED_WIDTH = 200  # with many models the gates get fewer directions, to stay near this
CUTOFF = 1e-4  # a direction with less of the largest variance would magnify float32's rounding


class Features(NamedTuple):
    gates: Tensor  # (..., N, F): a 1, then the white directions of each gate
    distances: Tensor | None  # (..., N, L): squared, to the landmarks


@dataclass  # torch 2.6 cannot export a call of a frozen one
class Whitening:
    centre: Tensor  # (..., 1, m)
    basis: Tensor  # (..., m, r)

    @classmethod
    def learn(cls, values: Tensor, rank: int) -> "Whitening":
        centre = values.mean(0, keepdim=True)
        centred = values - centre
        varies = centred.abs().amax(0) > 1e-9  # the values are of the order of 1
        basis = whitener(centred * varies, _even(values), rank, CUTOFF)
        return cls(centre, torch.nn.functional.pad(basis, (0, rank - basis.shape[1])))

    @classmethod
    def of_paper(cls, x: Tensor, rank: int) -> "Whitening":
        """Coordinates in which the paper's penalty is |W|^2. They are not centred."""
        size = x.square().mean(0, keepdim=True).sqrt()
        gain = 1 / size.where(size > 0, 1)
        basis = gain.mT * whitener(x * gain, _even(x), rank) / len(x) ** 0.5
        return cls(torch.zeros_like(size), basis)

    def __call__(self, values: Tensor) -> Tensor:
        return (values - self.centre) @ self.basis


@dataclass  # torch 2.6 cannot export a call of a frozen one
class Gates:
    """Only the parts that some candidate needs are there. They work in float64, because the
    coefficients of neighbouring bumps cancel."""

    confidence: Whitening | None = None
    paper: Whitening | None = None
    geometry: Geometry | None = None
    linear: Whitening | None = None
    landmarks: Tensor | None = None  # (..., L, m)
    rbf: Whitening | None = None

    @classmethod
    def learn(cls, x: Tensor | None, rows: Rows, wanted: set[str], seed: int) -> "Gates":
        """No one row's label has much say in the gates, so all folds share them."""
        some = learning_rows(rows.weight, seed)
        most = max(2, LIFTED_WIDTH // rows.logs.shape[2] - 1)
        ranks = {name: min(rank, most) for name, rank in RANKS.items()}
        parts: dict[str, Any] = {}
        if "confidence" in wanted:
            rank = min(ranks["confidence"], rows.confidence.shape[1])
            parts["confidence"] = Whitening.learn(rows.confidence[some], rank)
        if x is not None and "paper" in wanted:
            parts["paper"] = Whitening.of_paper(x.double(), ranks["paper"])
        if x is not None and wanted & {"linear", "rbf", "offset"}:
            parts["geometry"] = Geometry.learn(x, rows, seed)
            z = parts["geometry"](x[some])
            if "linear" in wanted:
                parts["linear"] = Whitening.learn(z, min(ranks["linear"], z.shape[1]))
            few = len(z) <= LANDMARKS
            parts["landmarks"] = z if few else choose_landmarks(z[None], _even(z), LANDMARKS)[0]
            if "rbf" in wanted:
                bumps = squared_distances(z, parts["landmarks"]).neg_().exp_()
                parts["rbf"] = Whitening.learn(bumps, ranks["rbf"])
        return cls(**parts)

    def __call__(self, x: Tensor | None, confidence: Tensor) -> Features:
        confidence, distances = confidence.double(), None
        columns = [torch.ones_like(confidence[..., :1])]
        if self.confidence is not None:
            columns.append(self.confidence(confidence))
        if x is not None and self.paper is not None:
            columns.append(self.paper(x.double()))
        if x is not None and self.geometry is not None:
            z = self.geometry(x)
            if self.linear is not None:
                columns.append(self.linear(z))
            if self.landmarks is not None:
                distances = squared_distances(z, self.landmarks)
            if distances is not None and self.rbf is not None:
                columns.append(self.rbf(distances.neg().exp()))
        return Features(torch.cat(columns, -1), distances)

    def width(self) -> int:
        """About the entries that a row takes in the largest temporary."""
        pieces = 0 if self.geometry is None else self.geometry.knots.shape[-2:].numel()
        return max(1, pieces, 0 if self.landmarks is None else 2 * self.landmarks.shape[-2])

    def columns(self, gate: str) -> list[int]:
        """Where g(x) lies among the features. Only the paper's has no constant."""
        start = 1
        for name in RANKS:
            part = getattr(self, name)
            end = start if part is None else start + part.basis.shape[-1]
            if name == gate:
                return [*range(start, end)] if gate == "paper" else [0, *range(start, end)]
            start = end
        return [0]


def squared_distances(z: Tensor, landmarks: Tensor) -> Tensor:
    """(..., N, L)"""
    lengths, own = landmarks.square().sum(-1, keepdim=True), z.square().sum(-1, keepdim=True)
    left = torch.cat([z, own, torch.ones_like(own)], -1)
    return left @ torch.cat([-2 * landmarks, torch.ones_like(lengths), lengths], -1).mT


def _even(values: Tensor) -> Measure:
    return Measure.of(torch.ones_like(values[:, 0]), Shards())
