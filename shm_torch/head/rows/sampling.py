"""Seeded draws that give the same numbers on every device."""

import torch
from torch import Tensor

OWN_STREAM = 1_234_567_891  # data made under the same small seed must not share our numbers
LEARNING_ROWS = 2048  # enough for a few dozen principal directions, or a column's quantiles


def uniform(shape: tuple[int, ...], seed: int, like: Tensor) -> Tensor:
    """In (0, 1], with the dtype and device of `like`."""
    generator = torch.Generator("cpu").manual_seed(seed + OWN_STREAM)
    return 1 - torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def learning_rows(weight: Tensor, seed: int, count: int = LEARNING_ROWS) -> Tensor | slice:
    """An index of at most `count` of the rows."""
    if len(weight) <= count:
        return slice(None)
    return uniform(weight.shape, seed, weight).topk(count).indices


def priority_sample(importance: Tensor, count: int, draws: Tensor) -> tuple[Tensor, Tensor]:
    """Pick `count` entries of the last dimension, with their inverse inclusion probabilities.

    Sums over the sample, so weighted, are unbiased. Entries of great importance are sure to be
    picked, as all are if only `count` have any. `draws` are uniform.
    """
    priority, picked = (importance / draws).topk(min(count + 1, importance.shape[-1]))
    picked, threshold = picked[..., :count], priority[..., count:].sum(-1, keepdim=True)
    own = importance.gather(-1, picked)
    return picked, (threshold / own).where(own > 0, 0).clamp_min(1)
