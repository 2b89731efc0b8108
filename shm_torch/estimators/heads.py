"""Fit the candidates of one kind of gate on all folds and classes, as batches of the layer.

Under the linear kernel a head is an affine map from its gate's features to a plane. It is kept as
that: an array (features + 1, Z + 1) with the constant's row and the offset's column last.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import Status, raise_failures
from ..layer import SupportingHyperplaneLayer
from ..layer.padding import pad_tasks
from .features import Arrays, features, learn_features
from .folds import Split

LIFTED_WIDTH = 256  # with many outputs the gates get fewer directions, to stay near this
WORST_ODDS = 4  # on rarer targets the hinge loss tends to give up, with W = 0
BATCH_ENTRIES = 2**25

Params = dict[str, Any]


@dataclass(frozen=True)
class Rows:
    x: np.ndarray  # (N, m)
    outputs: np.ndarray  # (K, N, Z), or (1, N, Z) if all K tasks see the same
    targets: np.ndarray  # (K, N) bool
    weight: np.ndarray  # (N,), positive
    exclusive: bool  # the targets are the classes of one label

    @property
    def gate_rank(self) -> int:
        return int(np.clip(LIFTED_WIDTH // (self.outputs.shape[2] + 1) - 1, 2, 32))


@dataclass(frozen=True)
class Heads:
    states: list[Arrays]  # of each fold's features
    maps: list[np.ndarray]  # for each fold: (candidates, K, features + 1, Z + 1)
    held_out: np.ndarray  # margins: (candidates, K, the folds' test rows)


def with_ones(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values, (0, 1), value=1)


@torch.no_grad()
def cross_validate(
    kind: str, grid: list[Params], rows: Rows, splits: list[Split], seed: int, device: Any
) -> Heads:
    states = [
        learn_features(
            kind, rows.x[a], rows.targets[:, a], rows.weight[a], rows.gate_rank, seed + i
        )
        for i, (a, _) in enumerate(splits)
    ]
    tasks, count = rows.targets.shape
    outputs = torch.from_numpy(rows.outputs).expand(tasks, -1, -1)
    targets = torch.from_numpy(rows.targets)

    # All folds, candidates and classes are one batch, unless that would be too large to hold.
    room = max(1, BATCH_ENTRIES // (len(grid) * count * (outputs.shape[2] + 4 * rows.gate_rank)))
    maps, held_out, step = [], [], max(1, room // tasks)
    for folds in (slice(start, start + step) for start in range(0, len(splits), step)):
        inputs = [features(rows.x, state) for state in states[folds]]
        train, present = pad_tasks([torch.from_numpy(a) for a, _ in splits[folds]])
        x = torch.stack([values[index] for values, index in zip(inputs, train, strict=True)])
        weight = torch.from_numpy(rows.weight)[train] * present
        weight = _rebalance(weight, targets[:, train], rows.exclusive)
        solved = []
        for classes in (slice(start, start + room) for start in range(0, tasks, room)):
            batch = x, outputs[classes, train], targets[classes, train], weight[classes]
            solved.append(_solve(kind, grid, rows.gate_rank, *(t.to(device) for t in batch)).cpu())
        by_fold = torch.cat(solved, 1).unbind(2)
        for (_, test), values, found in zip(splits[folds], inputs, by_fold, strict=True):
            planes = with_ones(values[test]) @ found
            held_out.append((planes * with_ones(outputs[:, test])).sum(-1))
            maps.append(found.numpy())
    return Heads(states, maps, torch.cat(held_out, -1).numpy())


def _rebalance(weight: Tensor, targets: Tensor, exclusive: bool) -> Tensor:
    """Raise the weight of a task's rare side. The blend's intercepts restore the true odds."""
    positive, negative = ((weight * side).sum(-1, keepdim=True) for side in (targets, ~targets))
    odds = (negative / positive).where((positive > 0) & (negative > 0), 1)
    even = len(targets) - 1 if exclusive else 1
    return weight * torch.where(targets, odds / even, 1 / odds).div(WORST_ODDS).clamp_min(1)


def _solve(
    kind: str, grid: list[Params], rank: int, x: Tensor, y: Tensor, targets: Tensor, weight: Tensor
) -> Tensor:
    """The maps of the tasks (K, folds) under each candidate."""
    C = x.new_tensor([params["C"] for params in grid]).view(-1, 1, 1)
    strength = x.new_tensor([params["gate_strength"] for params in grid]).view(-1, 1, 1)
    width = y.shape[-1]
    # An affine map is known from its values at the unit vectors and the origin.
    corners = torch.eye(x.shape[-1] + 1, x.shape[-1], dtype=x.dtype, device=x.device)
    if kind == "offset":  # x moves only w0' g(x), which is the same as passing g(x) in as outputs
        extra = (strength[..., None, None] * x).expand(-1, len(y), -1, -1, -1)
        y, x = torch.cat([y.expand(len(grid), -1, -1, -1, -1), extra], -1), 0 * x[..., :1]
    gate = "paper" if kind == "paper" else "linear"
    options: Params = {"gate_rank": rank, "on_failure": "report", "max_memory": 2**33}
    solution = SupportingHyperplaneLayer(C, gate, strength, **options).solve(x, y, targets, weight)
    one_sided = solution.status == int(Status.ONE_CLASS)  # a fold may lack a rare class
    raise_failures(solution.status.masked_fill(one_sided, 0).amax())

    normal, offset = solution.planes(corners[:, : x.shape[-1]])
    if kind == "offset":
        offset = offset + strength[..., None] * (normal[..., 0, width:] @ corners.T)
    side = 2.0 * (targets & (weight > 0)).any(-1) - 1
    offset = offset + (one_sided * side)[..., None]
    planes = torch.cat([normal[..., :width], offset[..., None]], -1)
    return torch.cat([planes[..., :-1, :] - planes[..., -1:, :], planes[..., -1:, :]], -2)
