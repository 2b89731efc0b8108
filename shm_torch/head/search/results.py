"""How each candidate did on the rows that it was not trained on."""

from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import NamedTuple

import torch
from torch import Tensor

from ..candidates import Candidate
from ..facts import Table
from .members import Evidence, Member


class Scores(NamedTuple):
    accuracy: float
    hinge_loss: float


def held_out_scores(evidence: Evidence, margins: Tensor) -> Scores:
    """Of margins (N, T). Among classes, a row's margin is its lead over the best rival."""
    rows = evidence.rows
    weight = rows.weight * evidence.folds.test.any(0)
    if rows.exclusive:
        rival = margins.masked_fill(rows.targets, -torch.inf).amax(1)
        lead = (margins * rows.targets).sum(1) - rival
    else:
        lead, weight = margins.where(rows.targets, -margins), weight[:, None] * rows.stands_for
    share = weight / weight.sum().clamp_min(torch.finfo(weight.dtype).tiny)
    return Scores(float((share * (lead > 0)).sum()), float((share * (1 - lead).relu()).sum()))


def tabulate(evidence: Evidence, members: Sequence[Member], shares: Sequence[float]) -> Table:
    """A candidate with several members is scored by their mean."""
    candidates = list(dict.fromkeys(m.candidate for m in members if m.candidate is not None))
    table: Table = {"params": [asdict(candidate) for candidate in candidates]}
    for field in fields(Candidate):
        table[f"param_{field.name}"] = [params[field.name] for params in table["params"]]
    table |= {"mean_test_score": [], "mean_test_hinge_loss": [], "blend_weight": []}
    for candidate in candidates:
        own = [index for index, member in enumerate(members) if member.candidate == candidate]
        margins = torch.stack([members[i].margins for i in own]).mean(0)
        accuracy, hinge_loss = held_out_scores(evidence, margins)
        table["mean_test_score"].append(accuracy)
        table["mean_test_hinge_loss"].append(hinge_loss)
        table["blend_weight"].append(sum(shares[index] for index in own))
    return table
