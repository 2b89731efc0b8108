"""Seeded draws that give the same numbers on every device."""

import torch
from torch import Tensor


def uniform(shape: tuple[int, ...], seed: int, like: Tensor) -> Tensor:
    """In (0, 1], with the dtype and device of `like`."""
    generator = torch.Generator("cpu").manual_seed(seed)
    return 1 - torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def priority_sample(importance: Tensor, count: int, luck: Tensor) -> tuple[Tensor, Tensor]:
    """Pick `count` entries of the last dimension, and say how many each stands for.

    Entries of great importance are sure to be picked and stand for themselves. Sums over the sample,
    so weighted, are unbiased. `luck` is uniform, and `count` is below the number of entries.
    """
    priority, picked = (importance / luck).topk(count + 1)
    picked, threshold = picked[..., :-1], priority[..., -1:]
    return picked, (threshold / importance.gather(-1, picked)).clamp_min(1)
