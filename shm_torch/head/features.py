"""What the gates see of a row: the models' confidence, directions of x, and bumps in x."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..layer.kernels import choose_landmarks
from ..layer.moments import Measure
from ..layer.whitening import whitener
from ..shards import Shards
from .geometry import Geometry
from .rows import Rows

LANDMARKS = 256
LIFTED_WIDTH = 200  # with many models the gates get fewer directions, to stay near this
RANKS = {"confidence": 16, "linear": 24, "rbf": 32}
CUTOFF = 1e-4  # a direction with less of the largest variance is mostly rounding in float32
KERNEL = "gauss"


class Features(NamedTuple):
    gates: Tensor  # (..., N, F): a 1, then the white directions of each gate
    bumps: Tensor  # (..., N, L)


def bumps_at(z: Tensor, landmarks: Tensor) -> Tensor:
    """(..., N, L)"""
    lengths = landmarks.square().sum(-1)[..., None, :]
    d = z.square().sum(-1, keepdim=True) + lengths - z @ (2 * landmarks.mT)
    if KERNEL == "gauss":
        return (-d).exp()
    if KERNEL == "cauchy":
        return 1 / (1 + 2 * d)
    if KERNEL == "laplace":
        return (-(d + 0.01).sqrt()).exp()
    return (-d / 2).exp() + 0.3 * (-4 * d).exp()


@dataclass(frozen=True)
class Whitening:
    centre: Tensor  # (..., 1, m)
    basis: Tensor  # (..., m, r)

    @classmethod
    def learn(cls, values: Tensor, measure: Measure, rank: int) -> "Whitening":
        centre = measure.mean(values)
        centred = values - centre
        centred = centred * (centred.abs().amax(0) > 1e-9)
        basis = whitener(centred, measure, rank, CUTOFF)
        return cls(centre, torch.nn.functional.pad(basis, (0, rank - basis.shape[1])))

    def __call__(self, values: Tensor) -> Tensor:
        return (values - self.centre.to(values.dtype)) @ self.basis.to(values.dtype)


@dataclass(frozen=True)
class Gates:
    """Only the parts that some candidate needs are there."""

    confidence: Whitening | None = None
    paper: Whitening | None = None
    geometry: Geometry | None = None
    linear: Whitening | None = None
    landmarks: Tensor | None = None  # (..., L, m)
    rbf: Whitening | None = None

    @classmethod
    def learn(
        cls, x: Tensor | None, rows: Rows, wanted: set[str], seed: int
    ) -> tuple["Gates", Features]:
        """The gates, and their features on the rows. No row's own label has much say in them, so
        all folds share them."""
        measure = Measure.of(torch.ones_like(rows.weight), Shards())
        most = max(2, LIFTED_WIDTH // rows.logs.shape[2] - 1)
        parts: dict = {}
        columns = [torch.ones_like(rows.weight)[:, None]]
        bumps = columns[0][:, :0]

        def add(name: str, values: Tensor, width: int) -> None:
            parts[name] = Whitening.learn(values, measure, min(RANKS[name], most, width))
            columns.append(parts[name](values))

        if "confidence" in wanted:
            add("confidence", rows.confidence, rows.confidence.shape[1])
        if x is not None and "paper" in wanted:
            parts["paper"] = _paper_basis(x.double(), measure, most)
            columns.append(parts["paper"](x.double()))
        if x is not None and wanted & {"linear", "rbf", "offset"}:
            parts["geometry"], z = Geometry.learn(x, rows, seed)
            if "linear" in wanted:
                add("linear", z, z.shape[1])
            if wanted & {"rbf", "offset"}:
                parts["landmarks"] = _landmarks(z, measure)
                bumps = bumps_at(z, parts["landmarks"])
            if "rbf" in wanted:
                add("rbf", bumps, LANDMARKS)
        return cls(**parts), Features(torch.cat(columns, 1), bumps)

    def __call__(self, x: Tensor | None, confidence: Tensor) -> Features:
        columns = [torch.ones_like(confidence[..., :1])]
        bumps = confidence[..., :0]
        if self.confidence is not None:
            columns.append(self.confidence(confidence))
        if x is not None and self.paper is not None:
            columns.append(self.paper(x))
        if x is not None and self.geometry is not None:
            z = self.geometry(x)
            if self.linear is not None:
                columns.append(self.linear(z))
            if self.landmarks is not None:
                bumps = bumps_at(z, self.landmarks.to(z.dtype))
            if self.rbf is not None:
                columns.append(self.rbf(bumps))
        return Features(torch.cat(columns, -1), bumps)

    def width(self) -> int:
        """The entries for each row of the largest temporary."""
        pieces = 0 if self.geometry is None else self.geometry.knots.shape[-2:].numel()
        return max(pieces, 0 if self.landmarks is None else self.landmarks.shape[-2])

    def columns(self, gate: str) -> slice:
        """Where a gate's directions lie among the features."""
        start = 1
        for name in ("confidence", "paper", "linear", "rbf"):
            part = getattr(self, name)
            end = start if part is None else start + part.basis.shape[-1]
            if name == gate:
                break
            start = end
        return slice(start, end)


def _paper_basis(x: Tensor, measure: Measure, rank: int) -> Whitening:
    """Coordinates in which the paper's penalty is |W|^2. They are not centred."""
    size = measure.mean_square(x).sqrt()
    gain = 1 / size.where(size > 0, 1)
    basis = gain.mT * whitener(x * gain, measure, rank) / measure.total.sqrt()
    return Whitening(torch.zeros_like(size), basis)


def _landmarks(z: Tensor, measure: Measure) -> Tensor:
    if len(z) <= LANDMARKS:
        return z
    return choose_landmarks(z[None], measure, LANDMARKS)[0]
