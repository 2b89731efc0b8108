"""Correct a stage's logits class by class, as one model's habits differ from the ensemble's.

The correction is linear in a few principal directions of the seen models' log-probabilities.
"""

import torch
from torch import Tensor

from ...head.formula.scale import DEPTH
from .plan import Correction

DIRECTIONS, MOST_CLASSES = 24, 128  # beyond so many classes, each gets only an intercept
FOLDS, STEPS = 4, 15
DECIMALS = 4  # that are saved


def corrected(logits: Tensor, logs: Tensor, correction: Correction) -> Tensor:
    """Logits (N, K), by the seen models' logs (N, K, S)."""
    weights = logits.new_tensor(correction.weights)
    directions = logits.new_tensor(correction.directions).view(-1, logs.shape[1:].numel())
    return logits + _features(logs, directions) @ weights


def learn_correction(logits: Tensor, logs: Tensor, full: Tensor) -> tuple[Correction, Tensor]:
    """The correction that is nearest to the `full` logits, and each row's logits under one that
    was learnt without it."""
    inputs, target = _inputs(logs), full.softmax(1)
    directions = inputs[:0]
    if logits.shape[1] <= MOST_CLASSES:
        directions = torch.linalg.eigh(inputs.double().T.cov())[1][:, -DIRECTIONS:].T
        directions = directions.to(logits.dtype).round(decimals=DECIMALS)
    features = _features(logs, directions)

    held_out, fold = logits.clone(), torch.arange(len(logits), device=logits.device) % FOLDS
    for tested in (fold == number for number in range(FOLDS)):
        weights = _fit(logits[~tested], features[~tested], target[~tested])
        held_out[tested] += features[tested] @ weights
    parts = directions, _fit(logits, features, target)
    return Correction(*(p.double().round(decimals=DECIMALS).tolist() for p in parts)), held_out


def intercepts(logits: Tensor, full: Tensor) -> Tensor:
    """A quick correction (1, K), to compare stages by."""
    return _fit(logits, torch.ones_like(logits[:, :1]), full.softmax(1))


def _inputs(logs: Tensor) -> Tensor:
    return logs.flatten(1).clamp_min(-DEPTH) / 4


def _features(logs: Tensor, directions: Tensor) -> Tensor:
    return torch.cat([_inputs(logs) @ directions.T, torch.ones_like(logs[:, :1, 0])], 1)


def _fit(logits: Tensor, features: Tensor, target: Tensor) -> Tensor:
    """The weights (F, K) of least cross-entropy under a ridge, by Newton steps for each class.
    They are of half the length, since rival classes both move to close one gap."""
    count = features.shape[1]
    weights, ridge = logits.new_zeros(count, logits.shape[1]), torch.eye(count).to(logits.device)
    p = logits.softmax(1)
    curvature = torch.maximum(p * (1 - p), target * (1 - target))
    hessians = curvature.T @ (features[:, :, None] * features[:, None]).flatten(1)
    inverses = torch.linalg.inv(2 * hessians.view(-1, count, count).double() + ridge).to(p.dtype)
    for _ in range(STEPS):
        slope = features.T @ (target - (logits + features @ weights).softmax(1)) - weights
        weights = weights + (inverses @ slope.T[..., None])[..., 0].T
    return weights
