"""Prepare for models that go down. For each in turn, the fit's rows are run without it. Random
effects then bring the results as near as they can to those with it, and intervals widen by what is
still lost. Learning from the labels would be noisier, and would learn what the fit declined to."""

from dataclasses import replace

import torch
from torch import Tensor

from .conformal import error_scores
from .error_scale import weight_in_own_units
from .linear.losses import Squared
from .prediction import Query
from .rows.folds import Folds
from .statistics import weighted_mean
from .tasks.fitting import pose
from .tasks.terms import Terms
from .tasks.tuning import NONE, tune

MOST_MODELS = 8  # those of the largest shares. The others' stand-ins are near enough.
MOST_ENTRIES = 2**12  # rows times classes
FOLDS = 4


def fit_outages(
    query: Query, errors: Tensor | None, weight: Tensor, shares: list[float], seed: int
) -> dict[str, Tensor]:
    """From some of the fit's rows, and for numbers their held-out errors (N, K)."""
    problem, count, device = query.metadata.problem, len(weight), weight.device
    dense = query.state["imputation_dense"].flatten()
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

    loss, wanted, even = query.metadata.loss, usual.shared, weight / weight.mean()
    if usual.unit is None:
        wanted = (
            wanted.softmax(1)
            if problem.target == "multiclass" and problem.width > 1
            else wanted.sigmoid()
        )
    else:
        loss, even = Squared(), weight_in_own_units(weight, usual.unit, loss, kept=1)
    row = torch.arange(count, device=device).repeat(len(models))
    outage = torch.arange(len(models), device=device).repeat_interleave(count)
    rows = pose(terms, terms.shared, wanted[row], even[row], outage, query.formula.rare, loss)
    tuned = tune(rows, Folds.of(row % FOLDS, FOLDS, row), loss, seed)
    assert tuned is not None

    def of_models(values: Tensor) -> Tensor:
        return values.new_zeros(len(dense), values.shape[1]).index_copy(0, models, values)

    tensors = {"outage_models": torch.zeros_like(dense).index_fill(0, models, True)[None]}
    if tuned.prior != NONE:
        tensors["outage_effects"] = of_models(rows.effects(len(models), loss, tuned.prior).double())
    if errors is not None and terms.unit is not None:

        def log_size(query: Query, terms: Terms, values: Tensor) -> Tensor:
            scores = error_scores(query, terms, errors + usual.shared - values)
            return 2 * (weighted_mean(scores.abs().sqrt().mean(1), weight) + 1e-30).log()

        corrected = (terms.shared + tuned.moves * terms.unit).split(count)
        sizes = torch.stack(list(map(log_size, queries, each, corrected)))
        tensors["outage_widths"] = of_models(sizes - log_size(query, usual, usual.shared))
    return tensors
