"""Seeded inputs of `SHMRegressionHead`: x, the models' predictions and the targets."""

import numpy as np
import torch


def tensors(*arrays, device="cpu"):
    return tuple(torch.tensor(array, device=device) for array in arrays)


def peers(rows, seed=0, errors=(0.3, 0.4, 0.6), device="cpu"):
    """Useless x, and models that each miss the signal in their own way. The noise is 0.5."""
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=rows)
    predictions = signal[:, None] + rng.normal(size=(rows, len(errors))) * errors
    targets = signal + 0.5 * rng.normal(size=rows)
    return tensors(rng.normal(size=(rows, 3)), predictions, targets, device=device)


def experts(rows, targets=None, seed=0, device="cpu"):
    """One model is good where x0 > 0 and the other elsewhere; for odd targets the other way round.
    Both miss a wave in x1."""
    rng = np.random.default_rng(seed)
    count = targets or 1
    x, signal = rng.uniform(-2, 2, (rows, 2)), rng.normal(size=(rows, count))
    good = (x[:, :1, None] > 0) ^ (np.arange(2)[:, None] == np.arange(count) % 2)
    predictions = signal[:, None] + np.where(good, 0.1, 1.0) * rng.normal(size=good.shape)
    values = signal + 0.5 * np.sin(2 * x[:, 1:]) + 0.1 * rng.normal(size=signal.shape)
    if targets is None:
        predictions, values = predictions[..., 0], values[:, 0]
    return tensors(x, predictions, values, device=device)


def rmse(values, targets):
    return (values - targets).detach().square().mean().sqrt().item()


def error_of(head, x, predictions, targets):
    return rmse(head(x, predictions), targets)
