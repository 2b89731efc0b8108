"""Spot base models that are no better than a constant, or that have seen the rows."""

import torch
from torch import Tensor

from ..assessment import near_chance, too_good
from ..imputation import DENSE
from ..job import Job
from ..rows.sampling import LEARNING_ROWS
from .rows import NumberRows

LEAST_ROWS = 30
SURE = 3.0  # standard errors
LITTLE = 0.1  # of the best model's gain on a constant
HOPELESS = -0.5  # a gain so far below 0 is no accident, even if no model does better
EXPERT_ROWS = 0.02  # the least share of the rows on which a specialist leads
EXACT = 1e-3  # of a sound model's errors
SHRUNK = 0.5  # of a sound model's errors
ALIKE = 0.25  # by how much their correlation must exceed that share, which it would else equal
CAUSES = (
    "it predicts the target in other units (scaled or logged), its rows or columns are in another "
    "order, the targets are class labels"
)


def diagnose(
    x: Tensor | None, rows: NumberRows, effective: Tensor, weights: Tensor, job: Job
) -> list[str]:
    """`weights` (N, K, Z) are those that the stack gives the models. Quantiles are far from the
    targets by design, so they are not judged, and nor are models that miss the tasks' levels."""
    targets, units, gaps = rows.targets, rows.reader.units, rows.outputs.gaps
    if effective.sum() < LEAST_ROWS or not targets.any() or job.metadata.quantiles or rows.levelled:
        return []
    errors = rows.outputs.values - targets[..., None]
    targets = targets - effective @ targets / effective.sum()
    share, variances = effective / effective.sum(), units.scale[0].square() / targets.shape[1]
    rmse = (variances @ torch.tensordot(share, errors.square(), 1)).sqrt().tolist()
    constant = float(variances @ (share @ targets.square())) ** 0.5

    seen = _seen(errors, share)
    if any(seen) and _is_linear(x, targets, float((share @ errors.square().mean(1)).min())):
        seen = [False] * len(seen)
    weak = _weak(errors, targets, effective, weights, seen)
    warnings = []
    for model, (source, name) in enumerate(zip(job.sources, job.metadata.quoted, strict=True)):
        if source.out_of_fold or (
            gaps is not None and 1 - gaps[..., model].double().mean() < DENSE
        ):
            continue
        if seen[model]:
            other = min(loss for loss, also in zip(rmse, seen, strict=True) if not also)
            figures = f"its RMSE is {rmse[model]:.3g}, and the next model's {other:.3g}"
            warnings.append(too_good(name, figures))
        elif weak[model]:
            figures = f"its RMSE is {rmse[model]:.3g}, and a constant's {constant:.3g}"
            warnings.append(near_chance(name, figures, CAUSES))
    return warnings


def _seen(errors: Tensor, share: Tensor) -> list[bool]:
    """A better model removes some errors, and leaves the noise. One that has seen the rows makes
    no errors, or makes the next model's on a smaller scale."""
    flat = (errors * share[:, None, None].sqrt()).flatten(0, 1)
    sizes, order = flat.norm(dim=0).sort()
    ranked, seen = sizes.tolist(), [False] * len(sizes)
    for rank, model in enumerate(order.tolist()):
        worse = [k for k in range(rank + 1, len(ranked)) if ranked[rank] < SHRUNK * ranked[k]]
        # Beside a model that knows nothing, or makes next to no errors itself, that says nothing.
        if not worse or not EXACT < ranked[worse[0]] / errors.shape[1] ** 0.5 < 1:
            break
        sound = worse[0]
        product = float(flat[:, model] @ flat[:, order[sound]])
        exact = ranked[rank] < EXACT * ranked[sound]
        seen[model] = exact or product > ranked[rank] * (ranked[rank] + ALIKE * ranked[sound])
        if not seen[model]:
            break
    return seen


def _is_linear(x: Tensor | None, targets: Tensor, loss: float) -> bool:
    """Whether a linear function of x gets near that mean squared error, as on made-up data."""
    if x is None or 2 * x.shape[1] > min(len(x), LEARNING_ROWS):
        return False
    x, targets = (each[:LEARNING_ROWS].double() for each in (x, targets))
    x, targets = torch.nn.functional.normalize(x - x.mean(0), dim=0), targets - targets.mean(0)
    errors = targets - x @ (torch.linalg.pinv(x) @ targets)
    return float(errors.square().mean()) < loss / SHRUNK + EXACT**2


def _weak(
    errors: Tensor, targets: Tensor, effective: Tensor, weights: Tensor, seen: list[bool]
) -> list[bool]:
    """Those that surely gain little on a constant, even where the stack prefers them."""
    squares = targets.square().mean(1, keepdim=True)
    gains = (squares - errors.square().mean(1)) / (effective @ squares / effective.sum())
    low, high = _bounds(gains, effective[:, None])
    best = float(low.masked_fill(low.new_tensor(seen).bool(), -torch.inf).max())
    bar = LITTLE * best if best > 0 else HOPELESS

    mean_weights = weights.mean(1)
    leads = (mean_weights == mean_weights.amax(1, keepdim=True)) * effective[:, None]
    expert = (leads.sum(0) >= EXPERT_ROWS * effective.sum()) & (_bounds(gains, leads)[1] >= bar)
    return ((high < bar) & ~expert).tolist()


def _bounds(values: Tensor, effective: Tensor) -> tuple[Tensor, Tensor]:
    """Between which the means of the columns surely lie."""
    total = effective.sum(0).clamp_min(1e-300)
    mean = (effective * values).sum(0) / total
    error = SURE * (effective * (values - mean).square()).sum(0).sqrt() / total
    return mean - error, mean + error
