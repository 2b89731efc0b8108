"""The features that each kind of gate hands to the layer, learnt fold by fold."""

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ..layer.gates import RBFGate
from ..layer.moments import Measure
from ..shards import Shards

Arrays = dict[str, np.ndarray]

RBF_KINDS = ("rbf", "offset")
OFFSET_LANDMARKS = 128  # they multiply no output, so four times as many cost the same
KNOTS = 101
BINS = 8


def learn_features(
    kind: str, x: np.ndarray, targets: np.ndarray, weight: np.ndarray, rank: int, seed: int
) -> Arrays:
    """The state of `features`, from one fold's x (N, m), targets (K, N) and weights (N,)."""
    if kind == "none":
        return {}
    if kind not in RBF_KINDS:
        spread = x.std(0) if kind == "linear" else np.sqrt(np.square(x).mean(0))
        return {"centre": x.mean(0) * (kind == "linear"), "unit": np.where(spread > 0, spread, 1)}

    # Distances between normal scores are not ruled by skewed columns or outliers.
    knots, scores = map(np.array, zip(*map(_quantiles, x.T), strict=True))
    state = {"knots": knots, "scores": scores}
    emphasis = np.array([_relevance(x[:, j], knots[j], targets, weight) for j in range(len(knots))])
    count = OFFSET_LANDMARKS if kind == "offset" else rank
    start = np.random.default_rng(seed).normal(size=(count, x.shape[1]))
    arrays = _normal_scores(x, state), weight, np.array(1.0), start, np.cbrt(emphasis + 1e-3)
    z, weights, *rest = map(torch.from_numpy, arrays)
    _, gate = RBFGate().fit_from(z, Measure.of(weights, Shards()), *rest)
    return state | {name: tensor.numpy() for name, tensor in gate.items()}


def features(x: np.ndarray, state: Arrays) -> Tensor:
    if not state:
        return torch.from_numpy(np.zeros((len(x), 1)))
    if "unit" in state:
        return torch.from_numpy((x - state["centre"]) / state["unit"])
    gate = {name: torch.tensor(array, device="cpu") for name, array in state.items()}
    bumps = RBFGate().features(torch.from_numpy(_normal_scores(x, state)), gate)
    return (bumps - gate["centre"]) @ gate["basis"] if "basis" in gate else bumps


def absorb_whitening(state: Arrays, affine: np.ndarray) -> tuple[Arrays, np.ndarray]:
    """The same map (K, features + 1, Z + 1) from unwhitened bumps, which is less to store."""
    if "basis" not in state:
        return state, affine
    linear = state["basis"] @ affine[:, :-1]
    kept = {name: array for name, array in state.items() if name not in ("basis", "centre")}
    return kept, np.concatenate([linear, affine[:, -1:] - state["centre"] @ linear], 1)


def _quantiles(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Knots, and the normal scores of their mid-ranks: a heavy tie is no outlier."""
    ordered = np.sort(column)
    knots = ordered[np.linspace(0, len(column) - 1, KNOTS).astype(int)]
    ranks = ordered.searchsorted(knots) + ordered.searchsorted(knots, "right") + 1
    return knots, ndtri(ranks / (2 * len(column) + 2))


def _normal_scores(x: np.ndarray, state: Arrays) -> np.ndarray:
    columns = zip(x.T, state["knots"], state["scores"], strict=True)
    return np.column_stack([np.interp(*column) for column in columns])


def _relevance(
    column: np.ndarray, knots: np.ndarray, targets: np.ndarray, weight: np.ndarray
) -> float:
    """The share of the targets' variance that the column's quantile bins explain."""
    bins = knots[np.linspace(0, KNOTS - 1, BINS + 1).astype(int)[1:-1]]
    index = bins.searchsorted(column) + bins.searchsorted(column, "right")  # ties get their own bin
    centred = targets - np.average(targets, 1, weight)[:, None]
    mass = np.bincount(index, weight) + 1e-300
    explained = sum((np.bincount(index, row * weight) ** 2 / mass).sum() for row in centred)
    return explained / ((centred**2 @ weight).sum() + 1e-300)
