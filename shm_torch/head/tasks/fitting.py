"""After the shared search: tune the spreads, and fit every known task's correction."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...report import STACK, TASKS_EARN, Report
from ..evaluation import Query
from ..job import Job
from ..rows.arrangement import Data
from ..rows.copies import find_copies
from ..rows.folds import Folds, from_splits
from .batch import Chunks
from .folds import folds_divide_tasks, groups_divide_tasks, inside_tasks, related_rows
from .ids import Numbered
from .losses import Loss, Softmax, loss_for
from .solver import solve
from .terms import Spreads, Terms
from .tuning import NONE, Rows, Tuned, tune

RULED_OUT = -1e4  # as a logit
PARTS = Spreads("intercepts", "the models' weights", "slopes in x")


class Corrected(NamedTuple):
    tensors: dict[str, Tensor]
    held_out: Tensor  # (N, K): with corrections from each task's other rows, or NaN
    gain: float
    note: str

    def add_to(self, report: Report) -> Report:
        report = report or Report({"name": [STACK]})
        return report.with_column(TASKS_EARN, {STACK: self.gain}).with_notes(self.note)


class Shared(NamedTuple):
    """What the shared planes make of the caller's rows."""

    terms: Terms
    held_out: Tensor  # (N, K), or NaN
    rare: Tensor | None  # (K,)


def fit_corrections(
    query: Query,
    parts: Mapping[tuple[int, ...], Data],
    held_out: Sequence[Tensor],
    tasks: Numbered,
    job: Job,
) -> list[Corrected]:
    """For each index of the leading dimensions, which is a fit of its own."""
    terms, rare, results = query.terms(), query.formula.rare, []
    for (index, data), values in zip(parts.items(), held_out, strict=True):
        shared = Shared(terms.at(index), values, None if rare is None else rare[index])
        results.append(_correct(data, shared, tasks.place[index], len(tasks.ids), job))
    return results


def _correct(data: Data, shared: Shared, task: Tensor, count: int, job: Job) -> Corrected:
    loss, present = loss_for(job.facts.form), data.weight.nonzero()[:, 0]
    given = None if job.splits is None else from_splits(job.splits, data.weight, job.folds)
    terms = shared.terms if len(present) == len(task) else shared.terms.at(present)
    data, task = data.take(present), task[present]
    folds, weight, kin = _arrange(data, task, None if given is None else given.take(present), job)

    def rows_on(values: Tensor) -> Rows:
        posed = terms._replace(shared=values).posed(data.labels)
        return _without_rare(Rows(*posed, weight.to(values.dtype), task), shared.rare, loss)

    # The planes' errors on rows that they trained on would understate what is left to correct.
    fair = shared.held_out[present].to(terms.shared.dtype)
    untested = fair.isnan() if shared.rare is None else fair.isnan() | shared.rare
    fair = terms.shared.where(untested, fair)
    tuned = tune(rows_on(fair), folds, kin, loss, job.seed)

    spreads, held_out = NONE if tuned is None else tuned.spreads, shared.held_out
    spread = spreads.of_coefficients(terms, spreads.directions > 0)
    coefficients = weight.new_zeros(count + 1, len(spread))  # the last is for unknown ids
    if tuned is not None and spreads != NONE:
        # The final planes may have learnt some of a task's level, which must not count twice.
        rows = rows_on(fair + _task_means(terms.shared - fair, weight, task, count))
        batch = Chunks.of(task, count).batch(rows.terms, rows.targets, rows.weight[:, None])
        coefficients[:-1] = solve(batch, loss, spread)[:, 0]

        moves = tuned.moves if terms.unit is None else tuned.moves * terms.unit[tuned.rows]
        unknown = torch.full_like(held_out, torch.nan)
        held_out = held_out + unknown.index_copy_(0, present[tuned.rows], moves.to(held_out.dtype))

    for_new_tasks = weight.new_tensor(loss.usual if tuned is None else spreads)
    tensors = {"task_coefficients": coefficients, "task_spreads": for_new_tasks}
    gain = 0.0 if tuned is None else tuned.gain
    return Corrected(tensors, held_out, gain, _note(task, tuned, loss))


def _arrange(
    data: Data, task: Tensor, given: Folds | None, job: Job
) -> tuple[Folds, Tensor, Tensor]:
    """The folds, weights under which a distinct row counts 1 on average, and the sets of related
    rows. Groups or splits that hold whole tasks could not test a correction, and are set aside."""
    original = find_copies(data.scores.flatten(1) if data.x is None else data.x, data.labels)
    rows = torch.arange(len(task), device=task.device)
    kin = rows if original is None else related_rows(task, original)
    weight = data.weight * ((kin.max() + 1) / data.weight.sum())
    if given is not None and folds_divide_tasks(given, task):
        return given, weight, kin
    if data.groups is not None:
        grouped = related_rows(task, data.groups)
        kin = grouped if groups_divide_tasks(grouped, task) else kin
    return inside_tasks(task, data.strata, kin, job.folds, job.seed), weight, kin


def _without_rare(rows: Rows, rare: Tensor | None, loss: Loss) -> Rows:
    """As in the shared planes, a rare class gets no coefficients of its own."""
    if rare is None or not rare.any():
        return rows
    terms = rows.terms._replace(shared=rows.terms.shared.masked_fill(rare, RULED_OUT))
    targets = rows.targets * ~rare
    weight = rows.weight * targets.sum(1) if isinstance(loss, Softmax) else rows.weight
    return Rows(terms, targets, weight, rows.task)


def _task_means(values: Tensor, weight: Tensor, task: Tensor, count: int) -> Tensor:
    """For each row, the mean of its task's values (N, K)."""
    share = weight / weight.new_zeros(count).index_add_(0, task, weight)[task]
    weighed = values * share[:, None].to(values.dtype)
    return values.new_zeros(count, values.shape[1]).index_add_(0, task, weighed)[task]


def _note(task: Tensor, tuned: Tuned | None, loss: Loss) -> str:
    sizes = task.unique(return_counts=True)[1]
    least, most = int(sizes.min()), int(sizes.max())
    rows = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    start = f"Tasks: {len(sizes):,}, of {rows} row{'s' * (most > 1)}."
    if tuned is None:
        return f"{start} Too few have rows to spare for a test, so all get the shared planes."
    if tuned.spreads == NONE:
        return f"{start} They earn nothing clear on held-out rows, so all get the shared planes."
    spreads = zip(PARTS, tuned.spreads, strict=True)
    parts = ", ".join(f"{part} by {spread:.2g}" for part, spread in spreads if spread)
    return (
        f"{start} Their corrections take {tuned.gain:.1%} off the stack's held-out {loss.name}. "
        f"They may differ in {parts}."
    )
