"""Keep the batch norm statistics of frozen models through weight averaging.

torch's `update_bn` and Lightning's `StochasticWeightAveraging` wipe all such statistics, set each
layer's momentum to None, and run the model to gather new ones. A frozen model gathers none.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn


class Statistics(NamedTuple):
    layer: nn.Module
    buffers: dict[str, Tensor]


def remember(models: Iterable[nn.Module]) -> list[Statistics]:
    """A copy of the statistics in these models."""
    return [
        Statistics(layer, {name: t.clone() for name, t in layer.named_buffers(recurse=False)})
        for model in models
        for layer in model.modules()
        if getattr(layer, "track_running_stats", False) and getattr(layer, "momentum", None)
    ]


def restore(remembered: Iterable[Statistics]) -> None:
    """Put back those that have been wiped."""
    for layer, buffers in remembered:
        if layer.momentum is None:
            with torch.no_grad():
                for name, values in buffers.items():
                    layer.get_buffer(name).copy_(values)
