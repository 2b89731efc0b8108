"""In a large pool, pick the few models that get a stage of their own.

A trial of a stage evaluates the whole head, so the trials must not grow in number with the pool.
"""

import torch
from torch import Tensor

from .plan import GATE

Unit = list[int]  # steps that run together, as a model and the gate inside it do

MOST_UNITS = 10


def shortlist(
    units: list[Unit], prices: list[float], p: Tensor, full: Tensor
) -> tuple[list[Unit], Unit]:
    """Those units, and the steps of all others. It is forward selection by least squares, from
    the models' probabilities p (N, K, Z) to the full ensemble's (N, K), by gain for the price."""
    if len(units) <= MOST_UNITS + 1:
        return units, []
    inputs, wanted = ((each - each.mean(0)).flatten(0, 1).double() for each in (p, full))
    chosen = [unit for unit in units if GATE in unit]
    while len(chosen) < MOST_UNITS:
        gains = ((wanted @ inputs).square() / (inputs.square().sum(0) + 1e-9)).tolist()
        merits = [
            (max(gains[step] for step in unit) / price, unit)
            for unit, price in zip(units, prices, strict=True)
            if unit not in chosen
        ]
        chosen.append(max(merits)[1])
        for step in chosen[-1]:
            direction = torch.nn.functional.normalize(inputs[:, step], dim=0, eps=1e-6)
            wanted = wanted - direction * (direction @ wanted)
            inputs = inputs - direction[:, None] * (direction @ inputs)
    return chosen, [step for unit in units if unit not in chosen for step in unit]
