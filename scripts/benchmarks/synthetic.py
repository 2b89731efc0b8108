"""Seeded tasks of any size, for timing."""

from functools import partial

import torch
from torch import Tensor

Data = tuple[Tensor, Tensor, Tensor]


def synthetic(tasks: int, rows: int, inputs: int, outputs: int, seed: int = 0) -> Data:
    """Noisy and inseparable: each base model's skill varies with x."""
    generator = torch.Generator().manual_seed(seed)
    normal = partial(torch.randn, generator=generator, dtype=torch.float64)
    x, d = normal(tasks, rows, inputs), normal(tasks, rows).sign()
    skill = torch.sigmoid(2 * x @ normal(tasks, inputs, outputs) / inputs**0.5)
    return x, torch.tanh(d[..., None] * skill + normal(tasks, rows, outputs)), d
