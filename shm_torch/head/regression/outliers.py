"""Find absurd values: in the rows of a fit, and among the predictions for new rows.

A heavy tail is data, and so is a rare level. An absurd value stands alone beyond a gap that the
tail below it does not explain, or is one code, such as -9999, that a few rows repeat.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..metadata import Metadata
from ..rows.arrangement import Data
from ..statistics import weighted_quantile

LONE_ROWS, LONE_SHARE = 5, 0.1  # the most rows that stand alone, as a count and as a share
CODE_SHARE = 0.05  # the most rows that repeat a code
LEAST_GAP = 5.0  # as a ratio of distances from the median
TAIL_ROWS, TAIL_GAPS = 20, 6.0  # the gap must be so many times the usual log-spacing of the tail
FAR, FURTHER = 2.0, 10.0  # widths of the fit's range, and times as far as the other models lie
NAMED_ROWS = 10


def without_absurd_rows(data: Data, metadata: Metadata) -> tuple[Data, list[str]]:
    """The rows, with a weight of 0 for the absurd ones, and a warning that names those."""
    rows = data.weight.nonzero()[:, 0]
    weight = data.weight[rows] / weighted_quantile(data.weight[rows], rows >= 0, 0.5)
    predictions = data.scores[rows].double().permute(1, 2, 0)
    targets = data.labels[rows].mT
    if metadata.quantiles is not None:
        predictions, targets = predictions.mean(1, keepdim=True), targets[:1]
    errors = predictions - targets
    in_errors = _absurd(errors, weight)
    in_targets = _absurd(targets, weight)
    # A target is at fault if all models that answered miss it so.
    missed = (in_errors | errors.isnan()).all(0) & in_errors.any(0)
    in_predictions = (in_errors & ~missed).any(0)
    in_targets = (in_targets | missed) & ~_expected(errors.nanmean(0), in_targets | missed, weight)
    absurd = (in_targets | in_predictions).any(0)
    if not absurd.any():
        return data, []

    def describe(row: int) -> str:
        if in_targets[:, row].any():
            return f"{int(rows[row])} (target {float(targets[in_targets[:, row], row][0]):g})"
        model, column = in_errors[..., row].nonzero()[0].tolist()
        value = float(predictions[model, column, row])
        return f"{int(rows[row])} (base model {metadata.quoted[model]} predicts {value:g})"

    found = absurd.nonzero()[:, 0].tolist()
    more = f", and {len(found) - NAMED_ROWS} more" if len(found) > NAMED_ROWS else ""
    warning = (
        f"The head left out {len(found)} row{'s' * (len(found) > 1)} with an absurd value, far "
        f"beyond all others: row {', row '.join(map(describe, found[:NAMED_ROWS]))}{more}. Look "
        "for a totals row or a code for 'missing', and correct or drop it."
    )
    return replace(data, weight=data.weight.index_fill(0, rows[absurd], 0)), [warning]


def _absurd(values: Tensor, weight: Tensor) -> Tensor:
    """Which of the values (..., N) are absurd. NaN is no value."""
    weight = weight * ~values.isnan()
    values = values.nan_to_num(0)
    distances = (values - weighted_quantile(values, weight, 0.5)).abs() * (weight > 0)
    count = min(values.shape[-1], math.ceil(CODE_SHARE * values.shape[-1]) + LONE_ROWS + TAIL_ROWS)
    far, order = distances.topk(count)
    beyond, total = weight.gather(-1, order).cumsum(-1)[..., :-1], weight.sum(-1, keepdim=True)
    rank = torch.arange(1, count, dtype=far.dtype, device=far.device)
    gaps = (far[..., :-1] / far[..., 1:]).log().nan_to_num(0, 0, 0)  # beside zeros, all is data
    # Hill's estimate: in a tail of any weight, rank * gap is about the same all along.
    below = torch.nn.functional.pad((rank * gaps)[..., 1:], (0, TAIL_ROWS), value=torch.nan)
    if count < 3:
        return torch.zeros_like(values, dtype=torch.bool)
    usual = below.unfold(-1, TAIL_ROWS, 1).nanmean(-1) / rank.clamp_max(2)
    wide = gaps > (TAIL_GAPS * usual).clamp_min(math.log(LEAST_GAP))
    lone = (beyond <= LONE_ROWS + 0.5) & (beyond <= LONE_SHARE * total)
    code = (
        (far[..., :-1] > 0.99 * far[..., :1])
        & (beyond <= CODE_SHARE * total)
        & (gaps > 2 * math.log(LEAST_GAP))
    )
    last = (rank * (wide & (lone | code))).amax(-1, keepdim=True)
    absurd = torch.arange(count, device=far.device) < last
    return torch.zeros_like(values, dtype=torch.bool).scatter(-1, order, absurd)


def _expected(errors: Tensor, suspect: Tensor, weight: Tensor) -> Tensor:
    """Whether (K, 1) the models allow for the suspect targets, as for rare claims: they overshoot
    all other rows, by about as much in all as they fall short of these."""
    weighed = errors.nan_to_num(0) * weight
    own, others = ((weighed * side).sum(1, keepdim=True) for side in (suspect, ~suspect))
    chance = (weighed * ~suspect).norm(dim=1, keepdim=True)
    return (own * others < 0) & (others.abs() > (own.abs() / 3).maximum(4 * chance))


def prediction_range(scores: Tensor) -> Tensor:
    """The least and the greatest (2, Z, K) of each model's predictions (N, Z, K). One that said
    little, or always the same, gets those of all models."""
    scores = scores.double()
    low, high = scores.nan_to_num(torch.inf).amin(0), scores.nan_to_num(-torch.inf).amax(0)
    of_all = torch.stack([low.amin(0), high.amax(0)]).nan_to_num(0, 0, 0)[:, None]
    own = (high > low) & ((~scores.isnan()).sum(0) >= TAIL_ROWS)
    return torch.stack([low, high]).where(own, of_all)


def unlike_the_fit(scores: Tensor, seen: Tensor, metadata: Metadata) -> list[str]:
    """A warning of a prediction (..., N, Z, K) far outside the range (..., 2, Z, K) that the fit
    saw of its model, in a row whose other predictions are not."""
    low, high = seen[..., None, 0, :, :], seen[..., None, 1, :, :]
    beyond = (torch.maximum(low - scores, scores - high) / (high - low)).where(
        high > low, torch.nan
    )
    if not (beyond > FAR).any():
        return []
    others = beyond.nanquantile(0.5, -2, keepdim=True, interpolation="lower")
    absurd = (beyond > FAR) & (beyond > FURTHER * others)
    if not absurd.any():
        return []
    place = absurd.nonzero()[0].tolist()
    *_, row, model, _ = place
    return [
        f"Base model {metadata.quoted[model]} predicts {float(scores[tuple(place)]):g} in row "
        f"{row}, far outside what the fit saw and what the other models say, so the result there "
        f"is not to be trusted. Such rows: {int(absurd.flatten(-2).any(-1).sum())}. Check the "
        "model, or with allow_missing=True pass NaN in its place."
    ]
