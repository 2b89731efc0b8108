"""Cross-validate candidate heads, and blend them into one plane for each sample."""

from itertools import groupby, product
from typing import Any

import numpy as np
import torch

from .blending import blend
from .features import Arrays, absorb_whitening, features
from .folds import Split
from .heads import Params, Rows, cross_validate, with_ones

GATES = ("linear", "rbf", "offset")
SETTINGS = ((0.15, 0.3), (0.6, 1.0))  # (strength, C): a cautious head and a bold one
UNGATED_C = (0.1, 1.0)
PAPER_C = (1.0, 30.0, 1000.0)  # the paper's G shrinks like 1 / N
BLOCK_ROWS = 2**14

Member = tuple[Arrays, np.ndarray]  # the state of some features, and their map as in heads.py


def candidates(gate: str, strength: Any, C: Any, has_inputs: bool) -> list[Params]:
    """The grid, with what the user has set in place of each "auto"."""
    kinds = GATES if gate == "auto" else (gate,)
    if gate == "paper":
        grid = [(gate, 1.0, cost) for cost in PAPER_C]
    elif strength == 0 or not has_inputs:
        grid = [(kinds[0], 0.0, cost) for cost in UNGATED_C]
    elif strength == "auto":
        grid = [(kinds[0], 0.0, UNGATED_C[0])] + [(k, *pair) for k in kinds for pair in SETTINGS]
    else:
        grid = [(kind, strength, cost) for kind in kinds for _, cost in SETTINGS]
    distinct = dict.fromkeys((kind, s, cost if C == "auto" else C) for kind, s, cost in grid)
    return [{"gate": kind, "gate_strength": s, "C": cost} for kind, s, cost in distinct]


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
    kinds = groupby(grid, lambda params: params["gate"] if params["gate_strength"] else "none")
    fits = [cross_validate(kind, list(group), rows, splits, seed, device) for kind, group in kinds]

    tested = np.concatenate([test for _, test in splits])
    targets, weight = rows.targets[:, tested], rows.weight[tested] / rows.weight.mean()
    margins = np.concatenate([fit.held_out for fit in fits])
    direct = [np.moveaxis(rows.outputs[:, tested], 2, 0)] if with_outputs else []
    shares, intercepts = blend(np.concatenate([margins, *direct]), targets, weight, rows.exclusive)
    *own_shares, direct_shares = np.split(shares, np.cumsum([len(fit.held_out) for fit in fits]))

    constant = np.zeros((tasks, rows.outputs.shape[2] + 1))
    constant[:, : len(direct_shares)], constant[:, -1] = direct_shares, intercepts
    members = [
        absorb_whitening(state, part * np.tensordot(own, maps, 1))
        for fit, own in zip(fits, own_shares, strict=True)
        for state, maps, part in zip(fit.states, fit.maps, final, strict=True)
        if part and own.any()
    ]
    table = {f"param_{name}": np.array([params[name] for params in grid]) for name in grid[0]}
    table |= _scores(margins, targets, weight, rows.exclusive)
    return members, constant, table | {"params": grid, "blend_weight": shares[: len(grid)]}


def _scores(
    margins: np.ndarray, targets: np.ndarray, weight: np.ndarray, exclusive: bool
) -> dict[str, np.ndarray]:
    signed, share = margins * (2 * targets - 1), weight / max(weight.sum(), 1e-300)
    right = margins.argmax(1) == targets.argmax(0) if exclusive else (signed > 0).mean(1)
    hinge = (1 - signed).clip(0).mean(1)
    return {"mean_test_score": right @ share, "mean_test_hinge_loss": hinge @ share}


def evaluate(members: list[Member], constant: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each sample's planes (N, K, Z + 1): the weights of the outputs, then the offset."""
    planes = np.tile(constant, (len(x), 1, 1))
    for start, (state, affine) in product(range(0, len(x), BLOCK_ROWS), members):
        block = slice(start, start + BLOCK_ROWS)
        inputs = with_ones(features(x[block], state))
        planes[block] += torch.einsum("nf,kfz->nkz", inputs, inputs.new_tensor(affine)).numpy()
    return planes
