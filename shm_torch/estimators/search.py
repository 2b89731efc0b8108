"""Cross-validate candidate heads, and blend them into one plane for each sample."""

from dataclasses import dataclass
from itertools import groupby, product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import Status, raise_failures
from ..layer import SupportingHyperplaneLayer
from ..padding import pad_tasks
from .blending import blend
from .features import features, learn_features
from .folds import Split

GATES = ("linear", "rbf", "offset")
SETTINGS = ((0.15, 0.3), (0.6, 1.0))  # (strength, C): a cautious head and a bold one
UNGATED_C = 0.1
LIFTED_WIDTH = 256  # with many outputs the gates get fewer directions, to stay near this
WORST_ODDS = 4  # on rarer targets the hinge loss tends to give up, with W = 0
BATCH_ENTRIES = 2**25

Params = dict[str, Any]
Member = dict[str, Any]  # a gate's `state`, and the `planes` (K, features + 1, Z + 1) it drives


@dataclass(frozen=True)
class Rows:
    x: np.ndarray  # (N, m)
    outputs: np.ndarray  # (K, N, Z), or (1, N, Z) if all K tasks see the same
    targets: np.ndarray  # (K, N) bool
    weight: np.ndarray  # (N,), positive
    exclusive: bool  # the targets are the classes of one label


def candidates(gate: str, strength: Any, C: Any, has_inputs: bool) -> list[Params]:
    """The grid, with what the user has set in place of each "auto"."""
    settings = [
        (s if strength == "auto" else strength, c if C == "auto" else C) for s, c in SETTINGS
    ]
    grid = [(kind, *pair) for kind in (GATES if gate == "auto" else [gate]) for pair in settings]
    if gate == "paper":
        grid = [(gate, 1.0, c) for c in ((1.0, 30.0, 1000.0) if C == "auto" else [C])]
    elif strength == 0 or not has_inputs:
        grid = [(grid[0][0], 0.0, c) for c in ((UNGATED_C, 1.0) if C == "auto" else [C])]
    elif strength == "auto":
        grid.insert(0, (grid[0][0], 0.0, UNGATED_C if C == "auto" else C))
    return [
        dict(zip(("gate", "gate_strength", "C"), row, strict=True)) for row in dict.fromkeys(grid)
    ]


def search(
    rows: Rows, splits: list[Split], grid: list[Params], with_outputs: bool, seed: int, device: Any
) -> tuple[list[Member], np.ndarray, dict[str, Any]]:
    """The blend's members, its constant plane (K, Z + 1), and a table of the candidates.

    `with_outputs` lets each base output join the blend directly, so that it holds plain stacking.
    """
    tasks, count = rows.targets.shape
    # The final head averages the folds' heads, unless some rows never trained one of them.
    final = np.full(len(splits), 1 / max(len(splits), 1))
    if not splits or len(np.unique(np.concatenate([train for train, _ in splits]))) < count:
        splits, final = [*splits, (np.arange(count), np.arange(0))], np.r_[0 * final, 1]
    tested = np.concatenate([test for _, test in splits])

    fits = [
        _cross_validate(rows, splits, list(group), kind, seed, device)
        for kind, group in groupby(grid, lambda p: p["gate"] if p["gate_strength"] else "none")
    ]
    margins = np.concatenate([fit.held_out for fit in fits])
    direct = np.moveaxis(rows.outputs[:, tested], 2, 0)
    pool = np.concatenate([margins, direct]) if with_outputs else margins
    targets, weight = rows.targets[:, tested], rows.weight[tested]
    shares, intercepts = blend(pool, targets, weight, rows.exclusive)

    constant = np.zeros((tasks, rows.outputs.shape[2] + 1))
    constant[:, : len(pool) - len(grid)], constant[:, -1] = shares[len(grid) :], intercepts
    members, edges = [], np.cumsum([len(fit.held_out) for fit in fits])
    for fit, own in zip(fits, np.split(shares, edges), strict=False):
        for state, planes, part in zip(fit.states, fit.planes, final, strict=True):
            if part and own.any():
                members.append({"state": state, "planes": part * np.tensordot(own, planes, 1)})

    signed, average = margins * (2 * targets - 1), weight / max(weight.sum(), 1e-300)
    right = margins.argmax(1) == targets.argmax(0) if rows.exclusive else (signed > 0).mean(1)
    table: dict[str, Any] = {f"param_{name}": np.array([p[name] for p in grid]) for name in grid[0]}
    table |= {
        "params": grid,
        "mean_test_score": right @ average,
        "blend_weight": shares[: len(grid)],
    }
    return (
        members,
        constant,
        table | {"mean_test_hinge_loss": (1 - signed).clip(0).mean(1) @ average},
    )


def evaluate(members: list[Member], constant: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each sample's planes (N, K, Z + 1): the weights of the outputs, then the offset."""
    planes = np.tile(constant, (len(x), 1, 1))
    for start, member in product(range(0, len(x), 2**14), members):
        block = slice(start, start + 2**14)
        inputs = _with_ones(_gate_input(x[block], member["state"]))
        planes[block] += torch.einsum(
            "nf,kfz->nkz", inputs, torch.tensor(member["planes"], device="cpu")
        ).numpy()
    return planes


@dataclass(frozen=True)
class _Fit:
    """The candidates of one kind of gate."""

    states: list[Any]  # for each fold
    planes: list[np.ndarray]  # for each fold: (candidates, K, features + 1, Z + 1)
    held_out: np.ndarray  # (candidates, K, the folds' test rows)


def _gate_input(x: np.ndarray, state: Any) -> Tensor:
    return torch.from_numpy(np.zeros((len(x), 1))) if state is None else features(x, state)


def _with_ones(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values, (0, 1), value=1)


def _cross_validate(
    rows: Rows, splits: list[Split], grid: list[Params], kind: str, seed: int, device: Any
) -> _Fit:
    tasks, width = len(rows.targets), rows.outputs.shape[2]
    rank = int(np.clip(LIFTED_WIDTH // (width + 1) - 1, 2, 32))
    states = [
        None
        if kind == "none"
        else learn_features(
            kind, rows.x[train], rows.targets[:, train], rows.weight[train], rank, seed + fold
        )
        for fold, (train, _) in enumerate(splits)
    ]
    outputs = torch.from_numpy(rows.outputs).expand(tasks, -1, -1)
    targets = torch.from_numpy(rows.targets)

    # All folds, candidates and classes are one batch, unless that would be too large to hold.
    room = max(1, BATCH_ENTRIES // (len(grid) * len(rows.x) * (width + 4 * rank)))
    planes, held_out = [], []
    for folds in torch.arange(len(splits), device="cpu").split(max(1, room // tasks)):
        inputs = [_gate_input(rows.x, states[fold]) for fold in folds]
        train, present = pad_tasks([splits[fold][0] for fold in folds])
        x = torch.stack([values[index] for values, index in zip(inputs, train, strict=True)])
        weight = _rebalance(
            torch.from_numpy(rows.weight)[train] * present, targets[:, train], rows.exclusive
        )
        parts = zip(
            outputs.split(room),
            targets.split(room),
            weight.expand(tasks, -1, -1).split(room),
            strict=True,
        )
        solved = torch.cat(
            [
                _solve(kind, grid, rank, *(t.to(device) for t in (x, y[:, train], d[:, train], w)))
                for y, d, w in parts
            ],
            1,
        ).cpu()
        for fold, values, plane in zip(folds, inputs, solved.unbind(2), strict=True):
            test = splits[fold][1]
            planes.append(plane.numpy())
            held_out.append(
                ((_with_ones(values[test]) @ plane) * _with_ones(outputs[:, test])).sum(-1)
            )
    return _Fit(states, planes, torch.cat(held_out, -1).numpy())


def _rebalance(weight: Tensor, targets: Tensor, exclusive: bool) -> Tensor:
    """Raise the weight of a task's rare side. The blend's intercepts restore the true odds."""
    positive, negative = ((weight * side).sum(-1, keepdim=True) for side in (targets, ~targets))
    odds = (negative / positive).nan_to_num(1, 1).where(negative > 0, 1)
    even = len(targets) - 1 if exclusive else 1
    gain = torch.where(targets, odds / even, 1 / odds).div(WORST_ODDS).clamp_min(1)
    return weight * gain


@torch.no_grad()
def _solve(
    kind: str, grid: list[Params], rank: int, x: Tensor, y: Tensor, targets: Tensor, weight: Tensor
) -> Tensor:
    """Tasks (K, folds) under each candidate, as maps from [x, 1] to [normal, offset]."""
    C, strength = (
        x.new_tensor([p[name] for p in grid])[:, None, None] for name in ("C", "gate_strength")
    )
    width, corners = (
        y.shape[-1],
        torch.eye(x.shape[-1] + 1, x.shape[-1], dtype=x.dtype, device=x.device),
    )
    if kind == "offset":  # x moves only w0' g(x), which is the same as passing g(x) in as outputs
        extra = (strength[..., None, None] * x).expand(-1, len(y), -1, -1, -1)
        y, x = torch.cat([y.expand(len(grid), -1, -1, -1, -1), extra], -1), 0 * x[..., :1]
    gate = "paper" if kind == "paper" else "linear"
    layer = SupportingHyperplaneLayer(
        C, gate, strength, gate_rank=rank, on_failure="report", max_memory=2**33
    )
    solution = layer.solve(x, y, targets, weight)
    constant = solution.status == int(Status.ONE_CLASS)  # a fold may lack a rare class
    raise_failures(solution.status.masked_fill(constant, 0).amax())

    # The planes are affine in x, so the unit vectors and the origin determine them.
    normal, offset = solution.planes(corners[:, : x.shape[-1]])
    if kind == "offset":
        moved = torch.einsum("...f,cf->...c", normal[..., 0, width:], corners)
        normal, offset = normal[..., :width], offset + strength[..., None] * moved
    only_side = 2.0 * (targets & (weight > 0)).any(-1) - 1
    planes = torch.cat([normal, (offset + (constant * only_side)[..., None])[..., None]], -1)
    return torch.cat([planes[..., :-1, :] - planes[..., -1:, :], planes[..., -1:, :]], -2)
