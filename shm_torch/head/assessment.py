"""What the report and the warnings say of a fit, whatever kind of head made it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..report import MEAN, NAME, STACK, Report
from .facts import Table
from .gates.features import RANKS, Gates

GATED = 0.1  # a weight counts as gated if it varies by this share of the models' mean weight
GATE_WORDS = {"confidence": "confidence", "paper": "x", "linear": "x", "rbf": "x"}


@dataclass(frozen=True)
class Assessment:
    names: Sequence[str]
    measures: Mapping[str, Sequence[float | None]]  # of each model, then their mean and the stack
    loss: str  # the measure that the blend was fitted by
    optimism: float  # of the stack's loss
    tested_rows: int
    shares: Sequence[float]  # of each model, from `shares_of`
    gated_by: Sequence[str]  # from `gates_of`
    table: Table
    doubts: Sequence[str]

    def report(self) -> Report:
        columns = {NAME: [*self.names, MEAN, STACK], **self.measures}
        columns |= {"share": [*self.shares, None, None], "gated by": [*self.gated_by, None, None]}
        notes = [self._how_measured(), self._what_gates(), *self.doubts]
        return Report({title: list(cells) for title, cells in columns.items()}, notes)

    def _how_measured(self) -> str:
        if not self.tested_rows:
            return "No fold could hold a row out, so the stack has no figures."
        return (
            f"On {self.tested_rows:,} held-out rows. The blend's shares were fitted on them too, "
            f"so the stack's {self.loss} is optimistic by about {self.optimism:.2g}."
        )

    def _what_gates(self) -> str:
        used: dict[str, float] = defaultdict(float)
        for params, weight in zip(self.table["params"], self.table["blend_weight"], strict=True):
            if params["gate_strength"] and weight > 0.01:
                used[params["gate"]] += weight
        if not used:
            return "No gate earned a place in the blend."
        ranked = sorted(used, key=used.__getitem__, reverse=True)
        return f"Gates in the blend, weightiest first: {', '.join(ranked)}."


def shares_of(contributions: Tensor, weight: Tensor) -> list[float]:
    """Each model's part in how far contributions (N, K, Z) move the result. Unlike its weight,
    that does not depend on the scale of its outputs."""
    mean = torch.tensordot(weight, contributions, 1) / weight.sum()
    sizes = weight @ (contributions - mean).abs().sum(1)
    return (sizes / sizes.sum().clamp_min(1e-300)).tolist()


def gates_of(gates: Gates, features: Tensor, W: Tensor) -> list[str]:
    """What moves each model's weight, for the gates' features (N, F) and their W (F, *, Z)."""
    W = W.reshape(len(W), -1, W.shape[-1])
    least = GATED * torch.tensordot(features, W, 1).abs().mean()
    moved: dict[str, Tensor] = {}
    for gate in RANKS:
        if own := [column for column in gates.columns(gate) if column or gate == "paper"]:
            word = GATE_WORDS[gate]
            moved[word] = moved.get(word, 0) + torch.tensordot(features[:, own], W[own], 1)
    counts = {word: (w.std(0, correction=0).mean(0) > least).tolist() for word, w in moved.items()}
    return [
        ", ".join(word for word in counts if counts[word][model]) or "nothing"
        for model in range(W.shape[-1])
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
