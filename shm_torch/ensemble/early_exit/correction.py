"""Correct a stage's logits class by class, as one model's habits differ from the ensemble's.

The correction is linear in a few principal directions of the seen models' log-probabilities.
"""

import torch
from torch import Tensor

from ...head.linear.designs import PerClass
from ...head.linear.losses import Softmax
from ...head.linear.solver import LinearModel, minimise
from .plan import Correction

DIRECTIONS, MOST_CLASSES = 24, 128  # beyond so many classes, each gets only an intercept
FOLDS, TOLERANCE, MOST_STEPS = 4, 0.3, 15
DEPTH = 12.0  # at which logs are clipped. Saved plans are evaluated with it, so it never changes.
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

    fold = torch.arange(len(logits), device=logits.device) % FOLDS
    train = fold != torch.arange(FOLDS + 1, device=logits.device)[:, None]
    weights, values = _fit(logits, features, target, train)
    held_out, parts = values.take_along_dim(fold[None, :, None], 0)[0], (directions, weights[-1])
    return Correction(*(p.double().round(decimals=DECIMALS).tolist() for p in parts)), held_out


def intercepts(logits: Tensor, full: Tensor) -> Tensor:
    """A quick correction (1, K), to compare stages by."""
    ones = torch.ones_like(logits[:, :1])
    return _fit(logits, ones, full.softmax(1), ones.mT)[0][0]


def _inputs(logs: Tensor) -> Tensor:
    return logs.flatten(1).clamp_min(-DEPTH) / 4


def _features(logs: Tensor, directions: Tensor) -> Tensor:
    return torch.cat([_inputs(logs) @ directions.T, torch.ones_like(logs[:, :1, 0])], 1)


def _fit(logits: Tensor, features: Tensor, target: Tensor, train: Tensor) -> tuple[Tensor, Tensor]:
    """For each set (P, N) of rows: the weights (P, F, K) of least cross-entropy under a ridge, and
    the logits (P, N, K) that they give."""
    rows = target.mT.contiguous(), train[:, None].to(logits.dtype), logits.mT.contiguous()
    ridge = logits.new_ones(features.shape[1] * logits.shape[1])
    model = LinearModel(PerClass(features), Softmax(), *rows, ridge)
    weights, values, _ = minimise(model, None, TOLERANCE, MOST_STEPS)
    return weights.unflatten(1, (logits.shape[1], -1)).mT, values.expand(len(train), -1, -1).mT
