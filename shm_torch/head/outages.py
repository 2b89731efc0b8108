"""Prepare for models that go down. For each in turn, the fit's rows are run without it. Random
effects then correct what its stand-in leaves wrong, and intervals widen by what is still lost."""

from dataclasses import replace

import torch
from torch import Tensor

from .conformal import error_scores
from .error_scale import weight_in_own_units
from .prediction import Query
from .rows.folds import Folds
from .statistics import weighted_mean
from .tasks.fitting import pose
from .tasks.terms import Terms
from .tasks.tuning import NONE, tune

MOST_MODELS = 8  # those of the largest shares. The others' stand-ins are near enough.
MOST_ENTRIES = 2**13  # rows times classes
FOLDS = 4


def fit_outages(
    query: Query, labels: Tensor, held_out: Tensor, weight: Tensor, shares: list[float], seed: int
) -> dict[str, Tensor]:
    """From rows with their `held_out` values (N, K), which are NaN where there is none."""
    state, metadata, count = query.state, query.metadata, len(weight)
    dense = state["imputation_dense"].flatten()
    order = weight.new_tensor(shares).argsort(descending=True, stable=True)
    models = order[dense[order]][:MOST_MODELS]
    if len(models) < 2 or count < FOLDS:
        return {}
    usual = query.terms()
    queries = [
        replace(query, scores=query.scores.index_fill(1, each, torch.nan))
        for each in models[:, None]
    ]
    each = [down.terms() for down in queries]
    terms = Terms(*(torch.cat(parts) for parts in zip(*each, strict=True) if parts[0] is not None))
    # The planes have seen these rows, so take off what that has gained them.
    fair = terms.shared + (held_out - usual.shared).nan_to_num(0).repeat(len(models), 1).to(
        terms.shared
    )

    row = torch.arange(count, device=weight.device).repeat(len(models))
    outage = torch.arange(len(models), device=weight.device).repeat_interleave(count)
    even = (
        weight
        if usual.unit is None
        else weight_in_own_units(weight, usual.unit, metadata.loss, kept=1)
    )
    rows = pose(
        terms,
        fair,
        labels[row],
        (even / even.mean())[row],
        outage,
        query.formula.rare,
        metadata.loss,
    )
    tuned = tune(rows, Folds.of(row * FOLDS // count, FOLDS, row), metadata.loss, seed)
    assert tuned is not None

    tensors = {"outage_models": torch.zeros_like(dense).index_fill(0, models, True)[None]}
    if tuned.prior != NONE:
        effects = rows.effects(len(models), metadata.loss, tuned.prior).double()
        tensors["outage_effects"] = effects.new_zeros(len(dense), effects.shape[1]).index_copy(
            0, models, effects
        )
    if terms.unit is not None:

        def size(query: Query, terms: Terms, values: Tensor) -> Tensor:
            roots = error_scores(query, terms, labels - values).abs().sqrt().mean(1)
            return 2 * (weighted_mean(roots, weight) + 1e-30).log()

        corrected = (fair + tuned.moves * terms.unit).split(count)
        sizes = torch.stack(list(map(size, queries, each, corrected))) - size(
            query, usual, held_out
        )
        tensors["outage_widths"] = sizes.new_zeros(len(dense), 1).index_copy(0, models, sizes)
    return tensors
