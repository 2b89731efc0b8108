"""How many rows are worth one independent row.

Twenty near-equal rows of one subject are little more evidence than one. Counted as twenty, they
would let the blend trust a gate that was only lucky on a few subjects.
"""

import torch
from torch import Tensor

from . import scale
from .rows import Rows

SIGNIFICANT = 3.0  # standard errors that a correlation must exceed
LEAST_CLUSTERS = 8  # the rows are never taken to be worth fewer


def rows_per_cluster(rows: Rows, groups: Tensor | None) -> float:
    """From how alike the base models' errors are on neighbouring rows, or within `groups`."""
    count = len(rows.weight)
    if not rows.per_class or count <= 2 * LEAST_CLUSTERS:
        return 1.0
    p = scale.probabilities(rows.logs, rows.exclusive).mean(2)
    targets = rows.targets.double()
    errors = targets - p if rows.complete else (targets * (1 - p)).sum(1, keepdim=True)
    order = torch.arange(count, device=p.device) if groups is None else groups.argsort(stable=True)
    errors = errors[order]

    # Rows that are merely sorted by class have alike errors too, but not within a class. Those
    # sorted by a column of x have them within a class, but not overall.
    label = (targets * (rows.classes + 1)).amax(1).long()[order]
    totals = errors.new_zeros(rows.class_count + 1, errors.shape[1]).index_add(0, label, errors)
    sizes = errors.new_zeros(len(totals)).index_add(0, label, torch.ones_like(rows.weight))
    within = (errors - totals[label] / sizes[label, None])[label.argsort(stable=True)]
    alike = min(_lag_correlation(errors - errors.mean(0)), _lag_correlation(within))
    if alike < SIGNIFICANT / count**0.5:
        return 1.0
    return 1 / max(1 - alike, LEAST_CLUSTERS / count)  # exact for runs of equal rows


def _lag_correlation(centred: Tensor) -> float:
    return float((centred[1:] * centred[:-1]).sum() / (centred.square().sum() + 1e-12))
