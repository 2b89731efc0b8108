"""What the report and the warnings say of a fit, whatever kind of head made it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..report import ANSWERED, MEAN, NAME, STACK
from .metadata import Table
from .rows.folds import Folds
from .statistics import weighted_mean

GATED = 0.1  # a weight counts as gated if it varies by this share of the models' mean weight


class Measures(NamedTuple):
    """Of each model, then of the `others`: M in all. NaN marks a figure that does not apply."""

    figures: Mapping[str, Tensor]  # (M,), each over the rows that were answered
    losses: Tensor  # (M, N): of each row, under the head's loss
    answered: Tensor  # (M, N) bool
    others: Sequence[str] = (MEAN, STACK)

    def columns(self, names: Sequence[str], weight: Tensor, tested: bool) -> dict[str, list[Any]]:
        figures, answered = dict(self.figures), self.answered
        if not answered.all():
            of_mean = weighted_mean(self.losses[-2], weight * answered)
            figures["loss / mean's"] = (weighted_mean(self.losses, weight * answered) / of_mean)[
                :, 0
            ]
            figures[ANSWERED] = weighted_mean(answered.double(), weight)[:, 0]
        applies = (answered & (weight > 0)).any(1)
        applies[-1] = tested
        columns: dict[str, list[Any]] = {NAME: [*names, *self.others]}
        for title, figure in figures.items():
            shown = figure.isfinite() & (applies | (title == ANSWERED))
            pairs = zip(figure.tolist(), shown.tolist(), strict=True)
            columns[title] = [cell if is_shown else None for cell, is_shown in pairs]
        return columns


def how_measured(folds: Folds, clock: str | None) -> str:
    count = int(folds.tested.sum())
    if not count:
        return "No fold could hold a row out, so the stack has no figures."
    if folds.time is None:
        return f"On {count:,} held-out rows."
    memory = "Old rows count as much as new ones."
    if folds.half_life < torch.inf:
        unit = "days" if clock == "dates" else "units of time"
        memory = f"A row's weight halves every {folds.half_life:.3g} {unit}."
    return f"On {count:,} held-out rows, each predicted from earlier ones. {memory}"


def what_gates(table: Table) -> str:
    used: dict[str, float] = defaultdict(float)
    for params, weight in zip(table["params"], table["blend_weight"], strict=True):
        if params["gate_strength"] and weight > 0.01:
            used[params["gate"]] += weight
    if not used:
        return "No gate has any weight in the blend."
    ranked = sorted(used, key=used.__getitem__, reverse=True)
    return f"Gates in the blend, weightiest first: {', '.join(ranked)}."


def shares_of(contributions: Tensor, weight: Tensor) -> list[float]:
    """Each model's part in how far contributions (N, K, Z) move the result. Unlike its weight,
    that does not depend on the scale of its outputs."""
    mean = torch.tensordot(weight, contributions, 1) / weight.sum()
    sizes = weight @ (contributions - mean).abs().sum(1)
    return (sizes / sizes.sum().clamp_min(1e-300)).tolist()


def gated_by(weights: Tensor, by_confidence: Tensor) -> list[str]:
    """What moves each model's weights (N, K, Z), of which one part comes from its confidence."""
    least = GATED * weights.abs().mean()
    moves = {
        word: (moved.std(0, correction=0).mean(0) > least).tolist()
        for word, moved in [("confidence", by_confidence), ("x", weights - by_confidence)]
    }
    return [
        ", ".join(word for word in moves if moves[word][model]) or "nothing"
        for model in range(weights.shape[2])
    ]


def near_chance(name: str, evidence: str, causes: str) -> str:
    return (
        f"Base model {name} does little or no better than chance on these rows: {evidence}. "
        f"Likely causes: {causes}, or it is not getting the input that it needs. If it is just a "
        "weak model, leave it out."
    )


def too_good(name: str, evidence: str) -> str:
    return (
        f"Base model {name} seems to have trained on these rows: {evidence}. The stack would then "
        "trust it too much, so fit on rows that it has not seen. Otherwise its input may give the "
        "answer away."
    )
