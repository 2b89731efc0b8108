"""The gates g(x). Each is a record of what it has learnt from the training rows.

A gate's task dimensions are those of x, the weights and the strength, so tasks that share those
share one gate. Its fields are saved under their names.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..solvers.batch import Batch
from .moments import Measure, standardise
from .sharing import shared_matmul
from .whitening import whitener

BUMP_CUTOFF = 1e-6  # as `whitening.CUTOFF`, but higher: neighbouring bumps are nearly alike
KMEANS_ROUNDS = 3
SHARPNESS = 10  # of the soft k-means, for each root of the number of columns


@dataclass(frozen=True)
class Gate(Batch):
    """What the dual and the solution need of a gate."""

    centre: Tensor  # (..., 1, features)

    affine: ClassVar[bool] = True  # `features` is the identity

    @staticmethod
    def width(inputs: int, rank: int, rows: int) -> int:
        """An upper bound on the length of g(x) in the solve."""
        raise NotImplementedError

    @classmethod
    def fit(cls, x: Tensor, measure: Measure, strength: Tensor, rank: int) -> tuple[Tensor, "Gate"]:
        """g on the training rows as (..., r, N), and the gate."""
        raise NotImplementedError

    @property
    def inputs(self) -> int:
        """The number of columns of x."""
        return self.centre.shape[-1]

    def __call__(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def features(self, x: Tensor) -> Tensor:
        return x

    def fold(self, W: Tensor) -> "Folded":
        """g(x) @ W, for a W (..., r, k), as an affine map of `features(x) - centre`."""
        raise NotImplementedError

    def finish(self, W: Tensor, w0: Tensor) -> tuple["Gate", Tensor, Tensor]:
        """Carry W and w0 from the coordinates of the solve, in which the penalty is |W|^2."""
        raise NotImplementedError

    def penalised(self, W: Tensor) -> Tensor:
        """W in the coordinates where its penalty is the sum of squares."""
        return W


@dataclass(frozen=True)
class Folded:
    """The map u -> u @ basis @ matrix + constant."""

    basis: Tensor | None  # None where it is cheaper to multiply it into the matrix beforehand
    matrix: Tensor
    constant: Tensor


@dataclass(frozen=True)
class LinearGate(Gate):
    """g(x) = [1, strength * u], where u is `features(x)`, centred and whitened."""

    basis: Tensor  # (..., features, r - 1)

    @staticmethod
    def width(inputs: int, rank: int, rows: int) -> int:
        return 1 + min(inputs, rank)

    @classmethod
    def fit(
        cls, x: Tensor, measure: Measure, strength: Tensor, rank: int
    ) -> tuple[Tensor, "LinearGate"]:
        g, centre, basis = _whiten(x, measure, strength, rank)
        return g, LinearGate(centre, basis)

    @classmethod
    def closed(cls, x: Tensor, measure: Measure, rank: int) -> tuple[Tensor, "LinearGate"]:
        """`fit` at a strength of 0. Of g it gives only the 1, and `finish` restores W's shape."""
        centre, inputs = measure.mean(x), x.shape[-1]
        basis = x.new_zeros(*[1] * (x.ndim - 2), inputs, min(inputs, rank))
        return torch.ones_like(measure.share.mT), LinearGate(centre, basis)

    def __call__(self, x: Tensor) -> Tensor:
        return pad((self.features(x) - self.centre) @ self.basis, (1, 0), value=1)

    def fold(self, W: Tensor) -> Folded:
        constant, matrix = W[..., :1, :], W[..., 1:, :]
        features, directions = self.basis.shape[-2:]
        columns = W.shape[-1] * W.shape[:-2].numel() // self.basis.shape[:-2].numel()
        if features > directions and columns > directions:
            return Folded(self.basis, matrix, constant)
        return Folded(None, self.basis @ matrix, constant)

    def finish(self, W: Tensor, w0: Tensor) -> tuple[Gate, Tensor, Tensor]:
        if missing := 1 + self.basis.shape[-1] - w0.shape[-1]:
            W, w0 = pad(W, (0, 0, 0, missing)), pad(w0, (0, missing))
        return self, W, w0


def _whiten(
    x: Tensor, measure: Measure, strength: Tensor, rank: int, **cutoff: float
) -> tuple[Tensor, Tensor, Tensor]:
    """A linear gate's g on the training rows, its centre and its basis."""
    z, centre, scale = standardise(x, measure)
    if x.shape[-1] > rank:
        # Which of several tied axes survive the cap must not depend on rounding.
        tilt = torch.linspace(1, 0.999, x.shape[-1], dtype=x.dtype, device=x.device)
        z, scale = z * tilt, scale * tilt
    projection = whitener(z, measure, rank, **cutoff) * strength[..., None, None]
    g = pad(projection, (1, 0)).mT @ z.mT
    g[..., 0, :] = 1
    return g, centre, scale.mT * projection


@dataclass(frozen=True)
class BumpGate(LinearGate):
    """The "rbf" gate: the linear one on Gaussian bumps around landmarks in standardised x.

    The landmarks come from a few rounds of soft k-means with a fixed start. That makes them a
    smooth function of the data, in which neither the rows' order nor their sharding matters.
    """

    origin: Tensor  # (..., 1, m)
    scale: Tensor  # (..., 1, m)
    landmarks: Tensor  # (..., rank, m)

    affine: ClassVar[bool] = False

    @staticmethod
    def width(inputs: int, rank: int, rows: int) -> int:
        return 1 + rank

    @classmethod
    def fit(cls, x: Tensor, measure: Measure, strength: Tensor, rank: int) -> tuple[Tensor, Self]:
        generator = torch.Generator("cpu").manual_seed(0)
        start = torch.randn(x.shape[-1], rank, generator=generator, dtype=x.dtype, device="cpu")
        return cls.from_start(x, measure, strength, start.mT.to(x.device), 1)

    @classmethod
    def from_start(
        cls, x: Tensor, measure: Measure, strength: Tensor, start: Tensor, emphasis: Tensor | int
    ) -> tuple[Tensor, Self]:
        """`fit` from a standard normal `start` (rank, m), with columns stretched by `emphasis`."""
        z, origin, scale = standardise(x, measure)
        spread = (scale > 0).to(x.dtype) * emphasis
        spread = spread / spread.norm(dim=-1, keepdim=True).clamp_min(1e-100)
        z, scale, landmarks = z * spread, scale * spread, start * spread  # E |z|^2 is now 1
        sharpness = SHARPNESS * (scale > 0).sum(-1, keepdim=True).to(x.dtype).sqrt()
        for _ in range(KMEANS_ROUNDS):
            membership = (_closeness(z, landmarks) * sharpness).softmax(-1)
            landmarks = measure.mean_outer(membership, z) / (measure.mean(membership).mT + 1e-9)
        features = bumps(x, origin, scale, landmarks)
        g, centre, basis = _whiten(features, measure, strength, len(start), cutoff=BUMP_CUTOFF)
        return g, cls(centre, basis, origin, scale, landmarks)

    @property
    def inputs(self) -> int:
        return self.origin.shape[-1]

    def features(self, x: Tensor) -> Tensor:
        return bumps(x, self.origin, self.scale, self.landmarks)


def bumps(x: Tensor, origin: Tensor, scale: Tensor, landmarks: Tensor) -> Tensor:
    """exp(-|z - landmark|^2) for each landmark, with z = (x - origin) * scale."""
    z = (x - origin) * scale
    return (_closeness(z, landmarks) - z.square().sum(-1, keepdim=True)).exp()


def _closeness(z: Tensor, landmarks: Tensor) -> Tensor:
    """|z|^2 - |z - landmark|^2"""
    return z @ (2 * landmarks.mT) - landmarks.square().sum(-1)[..., None, :]


@dataclass(frozen=True)
class PaperGate(Gate):
    """g(x) = x, under the paper's penalty: the sum of |x_i' W|^2 over the training rows.

    Under a large offset centre @ W cancels, so the gate keeps its exact value for the solve's W.
    """

    root: Tensor  # (..., r, m), with root' root = XX'
    solved: Tensor  # (..., m, k): that W. Until `finish` it is the basis of the solve's coordinates
    at_centre: Tensor  # (..., 1, k): centre @ solved

    @staticmethod
    def width(inputs: int, rank: int, rows: int) -> int:
        return min(inputs, rows)

    @classmethod
    def fit(cls, x: Tensor, measure: Measure, strength: Tensor, rank: int) -> tuple[Tensor, Self]:
        z, centre, scale = standardise(x, measure)
        scale = torch.where(scale > 0, scale, (centre != 0) / centre.where(centre != 0, 1))
        # G depends only on x's column space. Shrinking x along its mean keeps that space, and
        # stops a large offset from drowning all other directions.
        mean = centre * scale
        length = (1 + mean.square().sum(-1, keepdim=True)).sqrt()
        shrink = mean / (length * (length + 1))
        z = z - (z @ mean.mT) * shrink + mean / length
        projection = whitener(z, measure, None) / measure.total.sqrt()
        g = projection.mT @ z.mT
        basis = scale.mT * (projection - mean.mT @ (shrink @ projection))
        root = measure.mean_outer(g.mT, x) * measure.total
        return g, cls(centre, root, basis, mean / length @ projection)

    def __call__(self, x: Tensor) -> Tensor:
        return x

    def fold(self, W: Tensor) -> Folded:
        return Folded(None, W, self.at_centre + self.centre @ (W - self.solved))

    def finish(self, W: Tensor, w0: Tensor) -> tuple[Gate, Tensor, Tensor]:
        both = torch.cat([W, w0[..., None]], -1)
        solved = shared_matmul(self.solved, both)
        gate = PaperGate(self.centre, self.root, solved, self.at_centre @ both)
        return gate, solved[..., :-1], solved[..., -1]

    def penalised(self, W: Tensor) -> Tensor:
        return shared_matmul(self.root, W)


GATES: dict[str, type[Gate]] = {"linear": LinearGate, "rbf": BumpGate, "paper": PaperGate}
