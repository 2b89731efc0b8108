"""After the shared search: tune the prior, and fit every known task's effects."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..error_scale import weight_in_own_units
from ..job import Job
from ..linear.losses import Loss, Softmax
from ..rows.arrangement import Data
from ..rows.copies import find_copies
from ..rows.folds import Folds, forwards, from_splits
from ..statistics import sum_by
from .folds import folds_divide_tasks, groups_divide_tasks, inside_tasks, related_rows
from .terms import PriorSD, Terms, usual_prior
from .tuning import NONE, TaskRows, Tuned, tune

RULED_OUT = -1e4  # as a logit
PARTS = PriorSD("intercepts", "the models' weights", "slopes in x")


class TaskFit(NamedTuple):
    tensors: dict[str, Tensor]
    moves: Tensor  # (N, K): each row's effects, as learnt from its task's other rows
    gain: float
    note: str


def fit_tasks(data: Data, terms: Terms, held_out: Tensor, rare: Tensor | None, job: Job) -> TaskFit:
    """From what the shared planes make of the caller's rows, and their `held_out` values (N, K),
    which are NaN where there is none."""
    assert data.task is not None
    loss, present, count = job.metadata.loss, data.weight.nonzero()[:, 0], job.task_count
    given = None if job.splits is None else from_splits(job.splits, data.weight, job.folds)
    moves, task = torch.zeros_like(terms.shared), data.task[present]
    data, terms = data.take(present), terms if len(present) == len(moves) else terms.at(present)
    if terms.unit is not None:
        data = replace(data, weight=weight_in_own_units(data.weight, terms.unit, loss, kept=1))
    folds, weight = _arrange(data, task, None if given is None else given.take(present), job)

    # The planes' errors on rows that they trained on would understate what is left to correct.
    fair = held_out[present].to(terms.shared.dtype)
    fair = terms.shared.where(fair.isnan() if rare is None else fair.isnan() | rare, fair)

    def rows_at(values: Tensor, weight: Tensor) -> TaskRows:
        return pose(terms, values, data.labels, weight, task, rare, loss)

    tuned = tune(rows_at(fair, weight), folds, loss, job.seed)

    prior = NONE if tuned is None else tuned.prior
    width = len(prior.of_coefficients(terms, prior.directions > 0))
    effects = weight.new_zeros(count + 1, width)  # the last row is for unknown ids
    gain = 0.0
    if tuned is not None and prior != NONE:
        moved = tuned.moves if terms.unit is None else tuned.moves * terms.unit
        moves[present], recent = moved, weight * tuned.folds.with_final[-1]
        # The final planes may have learnt some of a task's level, which must not count twice.
        final = fair + _task_means(terms.shared - fair, recent, task, count)
        # Held-out values, from fewer rows, overstate what is left. So take the middle.
        effects[:-1] = rows_at((final + terms.shared) / 2, recent).effects(count, loss, prior)
        before, after = (
            rows_at(each, weight * folds.tested).total(loss) for each in (final, fair + moved)
        )
        gain, weight = max(0.0, 1 - after / before), recent

    tensors = {
        "task_coefficients": effects,
        "task_spreads": weight.new_tensor(usual_prior(job.metadata) if tuned is None else prior),
        "task_rows": sum_by(task, weight, count + 1),
    }
    return TaskFit(tensors, moves, gain, _note(task, tuned, gain, loss))


def pose(
    terms: Terms,
    values: Tensor,
    labels: Tensor,
    weight: Tensor,
    task: Tensor,
    rare: Tensor | None,
    loss: Loss,
) -> TaskRows:
    """Rows whose effects add to `values`. As in the shared planes, a rare class gets none."""
    terms, targets = terms._replace(shared=values).posed(labels)
    weight = weight.to(values.dtype)
    if rare is not None and rare.any():
        terms = terms._replace(shared=terms.shared.masked_fill(rare, RULED_OUT))
        targets = targets * ~rare
        weight = weight * targets.sum(1) if isinstance(loss, Softmax) else weight
    return TaskRows(terms, targets, weight, task)


def _arrange(data: Data, task: Tensor, given: Folds | None, job: Job) -> tuple[Folds, Tensor]:
    """The folds, and weights under which a distinct row counts 1 on average. Groups or splits that
    hold whole tasks could not test a task's effects, and are set aside."""
    original = find_copies(data.scores.flatten(1) if data.x is None else data.x, data.labels)
    rows = torch.arange(len(task), device=task.device)
    cluster = rows if original is None else related_rows(task, original)
    weight = data.weight * ((cluster.max() + 1) / data.weight.sum())
    groups = data.groups
    if groups is not None and groups_divide_tasks(grouped := related_rows(task, groups), task):
        cluster = grouped
    else:
        groups = None
    if data.time is not None:
        folds = forwards(data.time, groups, job.folds).usable()
        if not folds_divide_tasks(folds, task):  # they come and go, so follow each one's own life
            folds = forwards(_since_first(data.time, task), groups, job.folds).usable()
        return folds, weight
    if given is not None and folds_divide_tasks(given, task):
        return replace(given, cluster=cluster), weight
    return inside_tasks(task, data.strata, cluster, job.folds, job.seed), weight


def _since_first(time: Tensor, task: Tensor) -> Tensor:
    first = torch.zeros_like(time[:1]).repeat(int(task.max()) + 1)
    return time - first.scatter_reduce(0, task, time, "amin", include_self=False)[task]


def _task_means(values: Tensor, weight: Tensor, task: Tensor, count: int) -> Tensor:
    """For each row, the mean of its task's values (N, K)."""
    share = weight / sum_by(task, weight, count)[task].clamp_min(1e-300)
    return sum_by(task, values.mT * share.to(values.dtype), count).mT[task]


def _note(task: Tensor, tuned: Tuned | None, gain: float, loss: Loss) -> str:
    sizes = task.unique(return_counts=True)[1]
    least, most = int(sizes.min()), int(sizes.max())
    rows = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    start = f"Tasks: {len(sizes):,}, of {rows} row{'s' * (most > 1)}."
    if tuned is None:
        return f"{start} Too few have rows to spare for a test, so all get the shared planes."
    if tuned.prior == NONE:
        return f"{start} They earn nothing clear on held-out rows, so all get the shared planes."
    pairs = zip(PARTS, tuned.prior, strict=True)
    parts = ", ".join(f"{part} by {deviation:.2g}" for part, deviation in pairs if deviation)
    return (
        f"{start} Their effects take {gain:.1%} off the held-out {loss.name}, and the "
        f"stack's figures include them. They may differ in {parts}."
    )
