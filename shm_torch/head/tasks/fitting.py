"""After the shared search: tune the spreads, and fit every known task's correction."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import folds as folding
from ..rows.arrangement import Data
from ..rows.copies import find_copies
from ..rows.folds import Folds, Split
from .batch import Chunks
from .folds import divide_tasks, inside_tasks
from .losses import Loss, Softmax
from .solver import solve
from .terms import Terms
from .tuning import NONE, Rows, Tuned, tune

RULED_OUT = -1e4  # as a logit
PARTS = ("intercepts", "weights of the models", "slopes in x")


class Plan(NamedTuple):
    """What the corrections of a fit are to follow."""

    loss: Loss
    tasks: int  # known ids
    folds: int
    splits: Sequence[Split] | None
    seed: int


class Corrected(NamedTuple):
    tensors: dict[str, Tensor]
    held_out: Tensor  # (N, K): with corrections from each task's other rows, or NaN
    note: str  # for the report


def fit_corrections(
    data: Data, task: Tensor, terms: Terms, held_out: Tensor, rare: Tensor | None, plan: Plan
) -> Corrected:
    """From the caller's rows, their tasks (N,), and the shared head's held-out values (N, K)."""
    present = data.weight.nonzero()[:, 0]
    given = None if plan.splits is None else _given_folds(data, plan).take(present)
    data, task = data.take(present), task[present]
    terms = terms if len(present) == len(held_out) else terms.at(present)
    fair = _fair_values(held_out[present], terms.shared, rare)
    original = _originals(data)
    if given is not None and divide_tasks(given, task):
        folds = given
    else:
        folds = inside_tasks(task, data.strata, original, data.groups, plan.folds, plan.seed)
    distinct = (task * len(task) + original).unique().numel()
    weight = (data.weight * (distinct / data.weight.sum())).to(fair.dtype)

    def posed(shared: Tensor) -> Rows:
        rows = Rows(*terms._replace(shared=shared).posed(data.labels), weight, task)
        return rows if rare is None or not rare.any() else _without(rare, rows, plan.loss)

    tuned = tune(posed(fair), folds, plan.loss, plan.seed)
    spreads = NONE if tuned is None else tuned.spreads
    spread = spreads.of_coefficients(terms, spreads.directions > 0)
    coefficients = spread.new_zeros(plan.tasks + 1, len(spread))  # the last, for unknown ids
    if tuned is not None and spreads != NONE:
        # The final planes may have learnt some of a task's level, which must not count twice.
        learnt = _task_means(terms.shared - fair, weight, task, plan.tasks)
        rows = posed(fair + learnt[task])
        batch = Chunks.of(task, plan.tasks).batch(rows.terms, rows.targets, rows.weight[:, None])
        coefficients[:-1] = solve(batch, plan.loss, spread)[:, 0]
        moves = tuned.moves if terms.unit is None else tuned.moves * terms.unit[tuned.rows]
        tested, moves = present[tuned.rows], moves.to(held_out.dtype)
        held_out = held_out + torch.full_like(held_out, torch.nan).index_copy_(0, tested, moves)

    for_new_tasks = plan.loss.usual if tuned is None else spreads
    tensors = {
        "task_coefficients": coefficients.double(),
        "task_spreads": data.weight.new_tensor(for_new_tasks),
    }
    return Corrected(tensors, held_out, _note(task, tuned, plan.loss))


def _given_folds(data: Data, plan: Plan) -> Folds:
    return folding.from_splits(plan.splits or [], data.weight, plan.folds)


def _fair_values(held_out: Tensor, final: Tensor, rare: Tensor | None) -> Tensor:
    """The held-out values, and where there are none, the final planes' own."""
    return final.where(
        held_out.isnan() if rare is None else held_out.isnan() | rare, held_out.to(final.dtype)
    )


def _originals(data: Data) -> Tensor:
    """For each row, the first of which it is a copy."""
    original = find_copies(data.scores.flatten(1) if data.x is None else data.x, data.labels)
    return (
        torch.arange(len(data.weight), device=data.weight.device) if original is None else original
    )


def _without(rare: Tensor, rows: Rows, loss: Loss) -> Rows:
    """As in the shared planes, a rare class gets no coefficients of its own."""
    terms, weight = (
        rows.terms._replace(shared=rows.terms.shared.masked_fill(rare, RULED_OUT)),
        rows.weight,
    )
    targets = rows.targets * ~rare
    if isinstance(loss, Softmax):
        weight = weight * targets.sum(1)
    return Rows(terms, targets, weight, rows.task)


def _task_means(values: Tensor, weight: Tensor, task: Tensor, count: int) -> Tensor:
    sums = values.new_zeros(count, values.shape[1]).index_add_(0, task, values * weight[:, None])
    return sums / weight.new_zeros(count).index_add_(0, task, weight).clamp_min(1e-30)[:, None]


def _note(task: Tensor, tuned: Tuned | None, loss: Loss) -> str:
    sizes = task.unique(return_counts=True)[1]
    least, most = int(sizes.min()), int(sizes.max())
    rows = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    start = f"Tasks: {len(sizes):,}, of {rows} row{'s' * (most > 1)}."
    if tuned is None:
        return f"{start} Too few have rows to spare for a test, so all get the shared planes."
    if tuned.spreads == NONE:
        return f"{start} They earn nothing clear on held-out rows, so all get the shared planes."
    differing = zip(PARTS, tuned.spreads, strict=True)
    parts = ", ".join(f"{part} ({spread:.2g})" for part, spread in differing if spread)
    return (
        f"{start} Their corrections cut the held-out {loss.name} by {tuned.gain:.1%}. They differ, "
        f"by these deviations, in: {parts}."
    )
