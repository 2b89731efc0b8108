"""The gates g(x). A gate holds no state: `fit` returns tensors, and the other methods take them."""

import torch
from torch import Tensor

from .moments import Measure, standardise
from .whitening import CUTOFF, whitener

State = dict[str, Tensor]


class LinearGate:
    """g(x) = [1, strength * u], where u is `features(x)`, centred and whitened."""

    affine = True  # `features` is the identity
    cutoff = CUTOFF

    def width(self, inputs: int, rank: int, rows: int) -> int:
        """An upper bound on the length of g(x)."""
        return 1 + min(inputs, rank)

    def features(self, x: Tensor, state: State) -> Tensor:
        return x

    def fit(self, x: Tensor, measure: Measure, strength: Tensor, rank: int) -> tuple[Tensor, State]:
        """g on the training rows as (..., r, N), and a state that includes `centre` (..., 1, m)."""
        z, centre, scale = standardise(x, measure)
        if x.shape[-1] > rank:
            # Which of several tied axes survive the cap must not depend on rounding.
            tilt = torch.linspace(1, 0.999, x.shape[-1], dtype=x.dtype, device=x.device)
            z, scale = z * tilt, scale * tilt
        projection = whitener(z, measure, rank, self.cutoff) * strength[..., None, None]
        g = torch.nn.functional.pad(projection, (1, 0)).mT @ z.mT
        g[..., 0, :] = 1
        return g, {"centre": centre, "basis": scale.mT * projection}

    def finish(self, W: Tensor, state: State) -> tuple[Tensor, State]:
        """Carry [W, w0] from the coordinates of the solve, in which its penalty is |W|^2."""
        return W, state

    def fold(self, W: Tensor, state: State) -> tuple[Tensor, Tensor]:
        """(matrix, constant), such that g(x) @ W = (features(x) - centre) @ matrix + constant."""
        return state["basis"] @ W[..., 1:, :], W[..., :1, :]

    def __call__(self, x: Tensor, state: State) -> Tensor:
        u = (self.features(x, state) - state["centre"]) @ state["basis"]
        return torch.nn.functional.pad(u, (1, 0), value=1)

    def penalised(self, W: Tensor, state: State) -> Tensor:
        """W in the coordinates where its penalty is the sum of squares."""
        return W


class RBFGate(LinearGate):
    """The linear gate on Gaussian bumps around `rank` landmarks in standardised x.

    The landmarks come from a few rounds of soft k-means with a fixed start. That makes them a
    smooth function of the data, in which neither the rows' order nor their sharding matters.
    """

    affine = False
    cutoff = 1e-6

    def width(self, inputs: int, rank: int, rows: int) -> int:
        return 1 + rank

    def features(self, x: Tensor, state: State) -> Tensor:
        z = (x - state["origin"]) * state["scale"]
        landmarks = state["landmarks"]
        return (_closeness(z, landmarks) - z.square().sum(-1, keepdim=True)).exp()

    def fit(self, x: Tensor, measure: Measure, strength: Tensor, rank: int) -> tuple[Tensor, State]:
        generator = torch.Generator("cpu").manual_seed(0)
        start = torch.randn(x.shape[-1], rank, generator=generator, dtype=x.dtype, device="cpu")
        return self.fit_from(x, measure, strength, start.mT.to(x.device), 1)

    def fit_from(
        self, x: Tensor, measure: Measure, strength: Tensor, start: Tensor, emphasis: Tensor | int
    ) -> tuple[Tensor, State]:
        """`fit` from a standard normal `start` (rank, m), with columns stretched by `emphasis`."""
        z, origin, scale = standardise(x, measure)
        spread = (scale > 0).to(x.dtype) * emphasis
        spread = spread / spread.norm(dim=-1, keepdim=True).clamp_min(1e-100)
        z, scale, landmarks = z * spread, scale * spread, start * spread  # E |z|^2 is now 1
        sharpness = 10 * (scale > 0).sum(-1, keepdim=True).to(x.dtype).sqrt()
        for _ in range(3):
            membership = (_closeness(z, landmarks) * sharpness).softmax(-1)
            landmarks = measure.mean_outer(membership, z) / (measure.mean(membership).mT + 1e-9)
        state = {"origin": origin, "scale": scale, "landmarks": landmarks}
        g, whitening = super().fit(self.features(x, state), measure, strength, start.shape[-2])
        return g, state | whitening


def _closeness(z: Tensor, landmarks: Tensor) -> Tensor:
    """|z|^2 - |z - landmark|^2"""
    return z @ (2 * landmarks.mT) - landmarks.square().sum(-1)[..., None, :]


class PaperGate(LinearGate):
    """g(x) = x, under the paper's penalty: the sum of |x_i' W|^2 over the training rows."""

    def width(self, inputs: int, rank: int, rows: int) -> int:
        return min(inputs, rows)

    def fit(self, x: Tensor, measure: Measure, strength: Tensor, rank: int) -> tuple[Tensor, State]:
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
        root = measure.mean_outer(g.mT, x) * measure.total  # root' root = XX'
        return g, {
            "centre": centre,
            "root": root,
            "basis": basis,
            "at_centre": mean / length @ projection,
        }

    def finish(self, W: Tensor, state: State) -> tuple[Tensor, State]:
        # Under a large offset centre @ W cancels, so keep its exact value and the W it belongs to.
        raw = state.pop("basis") @ W
        return raw, state | {"solved": raw, "at_centre": state["at_centre"] @ W}

    def fold(self, W: Tensor, state: State) -> tuple[Tensor, Tensor]:
        return W, state["at_centre"] + state["centre"] @ (W - state["solved"])

    def __call__(self, x: Tensor, state: State) -> Tensor:
        return x

    def penalised(self, W: Tensor, state: State) -> Tensor:
        return state["root"] @ W


GATES = {"linear": LinearGate(), "rbf": RBFGate(), "paper": PaperGate()}
