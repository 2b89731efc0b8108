"""Seeded tasks that share their base models, for every kind of head."""

from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from shm_torch import SHMHead, SHMRegressionHead

WIDTHS = {"binary": 1, "two classes": 2, "classes": 4, "multilabel": 3, "number": 1, "numbers": 2}
KINDS = list(WIDTHS)


class Rows(NamedTuple):
    x: torch.Tensor
    scores: torch.Tensor
    labels: torch.Tensor
    tasks: torch.Tensor

    def at(self, index):
        return Rows(*(part[index] for part in self))

    def stacked(self, count):
        """Tasks of equal length, in a leading dimension."""
        return Rows(*(part.unflatten(0, (count, -1)) for part in self))


def clients(kind, sizes, spread=1.2, draw=0, device="cpu", width=None):
    """Rows sorted by task. Each task shifts the truth, which two models see without that shift.
    Another `draw` gives new rows of the same tasks."""
    width, rng = width or WIDTHS[kind], np.random.default_rng(1 + draw)
    shifts = spread * np.random.default_rng(0).normal(size=(len(sizes), width))
    tasks = np.repeat(np.arange(len(sizes)), sizes)
    common = 1.5 * rng.normal(size=(len(tasks), width))
    scores = common[:, None] + 0.5 * rng.normal(size=(len(tasks), 2, width))
    truth = common + shifts[tasks]
    if kind.startswith("number"):
        scores, labels = 50 + 10 * scores, 50 + 10 * (truth + rng.normal(size=truth.shape))
    elif kind.endswith("classes"):
        labels = (truth + rng.gumbel(size=truth.shape)).argmax(1)
    else:
        labels = (truth + rng.logistic(size=truth.shape) > 0).astype(int)
    if width == 1:
        scores, labels = scores[..., 0], labels[:, 0]
    x = rng.normal(size=(len(tasks), 2))
    return Rows(*(torch.tensor(part, device=device) for part in (x, scores, labels, tasks)))


def new_head(kind, **options):
    """With one gate, which is quicker to search."""
    return (SHMRegressionHead if kind.startswith("number") else SHMHead)(
        **{"gate": "linear", **options}
    )


def loss(kind, values, labels):
    if kind.startswith("number"):
        return functional.mse_loss(values, labels)
    if kind.endswith("classes"):
        return functional.cross_entropy(values.flatten(0, -2), labels.flatten())
    return functional.binary_cross_entropy_with_logits(values, labels.to(values.dtype))


def ratio(kind, head, rows):
    """The loss with the tasks' corrections, over that of the shared planes."""
    with torch.no_grad():
        own, shared = head(rows.x, rows.scores, rows.tasks), head(rows.x, rows.scores)
    return float(loss(kind, own, rows.labels) / loss(kind, shared, rows.labels))
