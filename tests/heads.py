"""Seeded inputs of `SHMHead`."""

import numpy as np
import torch


def _tensors(device, *arrays):
    return tuple(torch.tensor(array, device=device) for array in arrays)


def classes(rows, count, signal=1.5, seed=0, device="cpu"):
    """Useless x, and three models' exact logits, each from its own noisy look at the class."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(rows) % count
    looks = signal * np.eye(count)[labels, None] + rng.normal(size=(rows, 3, count))
    return _tensors(device, rng.normal(size=(rows, 3)), signal * looks, labels)


def experts(rows, count, seed=0, device="cpu"):
    """One model is informative inside a disc of x, and the other outside."""
    rng = np.random.default_rng(seed)
    x, labels = rng.normal(size=(rows, 2)), rng.integers(0, count, rows)
    inside = np.square(x).sum(1) < 1.4
    good = np.stack([inside, ~inside], 1)[..., None]
    noise = rng.normal(size=(rows, 2, count))
    return _tensors(
        device, x, np.where(good, 2.5 * np.eye(count)[labels, None], 0) + 1.3 * noise, labels
    )


def log_loss(logits, labels):
    return torch.nn.functional.cross_entropy(logits, labels).item()
