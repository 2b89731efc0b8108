"""Small seeded models and data for the ensemble's tests."""

from types import SimpleNamespace

import numpy as np
import torch
from helpers import network
from torch import nn

from shm_torch import SHMEnsemble, SHMHead

HEADS = ["plain", "auto"]


def head_of(name):
    """ "auto" is a head with one candidate, which fits quickly and always reads the gate."""
    return None if name == "plain" else SHMHead(C=1.0, gate="linear", gate_strength=0.3, cv=2)


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def points(classes=3, rows=90):
    x = normal(rows, 3)
    return x, (x + 0.5 * normal(rows, 3, seed=1))[:, :classes].argmax(1)


def sentences(rows=90, longest=7):
    """Token ids, their mask, and labels that follow the first token."""
    rng = np.random.default_rng(0)
    ids = torch.from_numpy(rng.integers(0, 12, (rows, longest)))
    lengths = torch.from_numpy(rng.integers(1, longest + 1, (rows, 1)))
    return ids, (torch.arange(longest) < lengths).float(), ids[:, 0] % 3


class Pair(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = network("cpu", 3, 3)

    def forward(self, left, right):
        return self.net(torch.cat([left, right], 1)) + torch.cat([left, right], 1)


class Text(nn.Module):
    def __init__(self, seed):
        super().__init__()
        self.embed = nn.Embedding.from_pretrained(normal(12, 4, seed=seed))
        self.pool, self.out = nn.Identity(), network("cpu", 4, 3, seed=seed)

    def mean(self, input_ids, attention_mask):
        mask = attention_mask[..., None]
        return (self.embed(input_ids) * mask).sum(1) / mask.sum(1)

    def forward(self, input_ids, attention_mask):
        return self.out(self.pool(self.mean(input_ids, attention_mask)))


def quick(models, **options):
    return SHMEnsemble(models, head_of("auto"), **options)


def named(function, names):
    """A model that names its columns as one of `transformers` does."""

    def model(x):
        return function(x)

    model.config = SimpleNamespace(
        id2label=names if isinstance(names, dict) else dict(enumerate(names))
    )
    return model
