"""What the gates see of a row: the models' confidence, directions of x, and RBF features."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...layer.kernels import choose_landmarks
from ...layer.moments import Measure
from ...layer.whitening import whitener
from ...shards import Shards
from ..metadata import Conventions
from ..rows.sampling import learning_rows
from ..state import State, flatten, restore
from .fade import FitRange
from .geometry import Geometry, Supervision

LANDMARKS = 256
RANKS = {"confidence": 16, "paper": 32, "linear": 24, "rbf": 32}
LIFTED_WIDTH = 200  # with many models the gates get fewer directions, to stay near this
CUTOFF = 1e-4  # a direction with less of the largest variance would magnify float32's rounding
BLOCK_ENTRIES = 2**19


class Features(NamedTuple):
    gates: Tensor  # (..., N, F): a 1, then the white directions of each gate
    distances: Tensor | None  # (..., N, L): squared, to the landmarks
    fade: Tensor | None  # (..., N, 1): from 1 among the fit's rows to 0 far from them


@dataclass  # torch 2.6 cannot export a call of a frozen one
class Whitening:
    SAVED_AS = ("centre", "basis")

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
    """Only the parts that some setting needs are there. They work in float64, because the
    coefficients of neighbouring RBF features cancel."""

    confidence: Whitening | None = None
    paper: Whitening | None = None
    geometry: Geometry | None = None
    linear: Whitening | None = None
    landmarks: Tensor | None = None  # (..., L, m)
    rbf: Whitening | None = None
    fit_range: FitRange | None = None
    metric: Tensor | None = None  # (..., m, m): after the geometry, in regressions of format 3

    @classmethod
    def learn(
        cls, x: Tensor | None, supervision: Supervision, wanted: set[str], seed: int
    ) -> "Gates":
        """No one row's label has much effect on the gates, so all folds share them."""
        some = learning_rows(supervision.weight, seed)
        most = max(2, LIFTED_WIDTH // supervision.models - 1)
        ranks = {name: min(rank, most) for name, rank in RANKS.items()}
        parts: dict[str, Any] = {}
        if "confidence" in wanted:
            rank = min(ranks["confidence"], supervision.confidence.shape[1])
            parts["confidence"] = Whitening.learn(supervision.confidence[some], rank)
        if x is not None and "paper" in wanted:
            parts["paper"] = Whitening.of_paper(x.double(), ranks["paper"])
        if x is not None and wanted & {"linear", "rbf", "offset"}:
            parts["geometry"], relevance = Geometry.learn(x, supervision, seed)
            columns = parts["geometry"].columns(x)
            z = parts["geometry"](columns[some])
            if "linear" in wanted:
                parts["linear"] = Whitening.learn(z, min(ranks["linear"], z.shape[1]))
            parts["landmarks"] = _landmarks(z, LANDMARKS)
            distances = squared_distances(z, parts["landmarks"])
            parts["fit_range"] = FitRange.learn(columns, relevance, distances)
            if "rbf" in wanted:
                parts["rbf"] = Whitening.learn(distances.neg_().exp_(), ranks["rbf"])
        return cls(**parts)

    @classmethod
    def restore(cls, state: State) -> "Gates":
        return cls(
            confidence=restore(Whitening, state, "confidence_"),
            paper=restore(Whitening, state, "paper_"),
            geometry=restore(Geometry, state, "geometry_"),
            linear=restore(Whitening, state, "linear_"),
            landmarks=state.get("landmarks"),
            rbf=restore(Whitening, state, "rbf_"),
            fit_range=restore(FitRange, state, "reach_"),
            metric=state.get("metric"),
        )

    def tensors(self) -> dict[str, Tensor]:
        records = {"confidence_": self.confidence, "paper_": self.paper, "geometry_": self.geometry}
        tensors = {} if self.landmarks is None else {"landmarks": self.landmarks}
        for prefix, record in records.items():
            tensors |= flatten(record, prefix)
        tensors |= flatten(self.linear, "linear_") | flatten(self.rbf, "rbf_")
        return tensors | flatten(self.fit_range, "reach_")

    def __call__(self, x: Tensor | None, confidence: Tensor) -> Features:
        confidence, distances, fade = confidence.double(), None, None
        columns = [torch.ones_like(confidence[..., :1])]
        if self.confidence is not None:
            columns.append(self.confidence(confidence))
        if x is not None and self.paper is not None:
            columns.append(self.paper(x.double()))
        if x is not None and self.geometry is not None:
            x = self.geometry.columns(x)
            z = self.geometry(x) if self.metric is None else self.geometry(x) @ self.metric
            if self.linear is not None:
                columns.append(self.linear(z))
            if self.landmarks is not None:
                distances = squared_distances(z, self.landmarks)
            if distances is not None and self.rbf is not None:
                columns.append(self.rbf(distances.neg().exp_()))
            if distances is not None and self.fit_range is not None:
                fade = self.fit_range(x, distances)
        return Features(torch.cat(columns, -1), distances, fade)

    def in_blocks(self, x: Tensor | None, confidence: Tensor) -> Features:
        """The same as a call, for the many rows of a fit."""
        confidences = confidence.split(size := max(16, BLOCK_ENTRIES // self.width()))
        blocks = map(self, [None] * len(confidences) if x is None else x.split(size), confidences)
        columns, *others = zip(*blocks, strict=True)
        distances, fade = (None if each[0] is None else torch.cat(each) for each in others)
        return Features(torch.cat(columns), distances, fade)

    def width(self) -> int:
        """About the entries that a row takes in the largest temporary."""
        pieces = 0 if self.geometry is None else self.geometry.knots.shape[-2:].numel()
        return max(1, pieces, 0 if self.landmarks is None else 2 * self.landmarks.shape[-2])

    def columns(self, gate: str) -> list[int]:
        """Where g(x) lies among the features. Only the paper's has no constant."""
        start = 1
        parts = self.confidence, self.paper, self.linear, self.rbf
        for name, part in zip(("confidence", "paper", "linear", "rbf"), parts, strict=True):
            end = start if part is None else start + part.basis.shape[-1]
            if name == gate:
                return [*range(start, end)] if gate == "paper" else [0, *range(start, end)]
            start = end
        return [0]


def rbf_sum(distances: Tensor, weights: Tensor, conventions: Conventions) -> Tensor:
    """The sum of exp(-gamma * distance) under weights (..., L * gammas, K), landmark by landmark.
    One gamma at a time spares most of the memory traffic."""
    by_gamma = weights.unflatten(-2, (-1, len(conventions.gammas))).movedim(-2, 0).contiguous()
    parts = [(distances * -g).exp_() @ by_gamma[i] for i, g in enumerate(conventions.gammas)]
    return sum(parts[1:], parts[0])


def squared_distances(z: Tensor, landmarks: Tensor) -> Tensor:
    """(..., N, L)"""
    lengths, own = landmarks.square().sum(-1, keepdim=True), z.square().sum(-1, keepdim=True)
    left = torch.cat([z, own, torch.ones_like(own)], -1)
    return left @ torch.cat([-2 * landmarks, torch.ones_like(lengths), lengths], -1).mT


def _landmarks(z: Tensor, count: int) -> Tensor:
    return z if len(z) <= count else choose_landmarks(z[None], _even(z), count)[0]


def _even(values: Tensor) -> Measure:
    return Measure.of(torch.ones_like(values[:, 0]), Shards())
