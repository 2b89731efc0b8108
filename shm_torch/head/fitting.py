"""The steps of one fit, for classes and numbers alike:

screen the rows -> folds -> choose models -> search and blend -> tasks' effects
    -> scores for intervals and sets -> outages -> the report
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..report import STACK, TASKS_EARN, Report
from . import conformal, outages
from .assessment import how_measured, what_gates
from .job import Advance, HeldOut, Job, Outcome, Search
from .metadata import Metadata, Table
from .prediction import Effects, Formula, Query
from .rows.arrangement import Arranged, Data, arrange
from .rows.folds import Folds
from .rows.sampling import learning_rows
from .search.selection import select
from .state import State, flatten
from .tasks.fitting import TaskFit, fit_tasks
from .tasks.terms import Terms
from .updating.clock import Clock


class Steps(NamedTuple):
    """What differs between classes and numbers."""

    screen: Callable[[Data, Metadata], tuple[Data, list[str]]]
    search: Callable[[Data, Folds, Job], Search]
    formula: Callable[[State, Metadata], Formula]


class OneFit(NamedTuple):
    tensors: dict[str, Tensor]
    used: list[int] | None
    table: Table
    report: Report
    warnings: list[str]
    held_out: Tensor  # (N, K), for the caller's rows; NaN where there is none


class Searched(NamedTuple):
    outcome: Outcome
    used: list[int] | None = None
    curve: list[float] | None = None  # of `Selection`


def fit_one(steps: Steps, data: Data, job: Job, advance: Advance) -> OneFit:
    data, absurd = steps.screen(data, job.metadata)
    arranged = arrange(data, job.folds, job.splits, job.seed)
    search = steps.search(arranged.data, arranged.folds, job)
    searched = _search(steps, search, arranged, job, advance)
    outcome, used, own = searched.outcome, searched.used, job
    if used is not None:
        own, data = job.using(used), replace(data, scores=data.scores[:, used])

    # The query holds this very dict, so each later step sees what the earlier ones have added.
    state = outcome.tensors | flatten(Clock.of(data), "clock_") | _non_negative(data, own.metadata)
    query = Query(steps.formula(state, own.metadata), state, own.metadata, data.x, data.scores)
    stack, tested, origin = outcome.held_out, arranged.folds.tested, arranged.origin
    held_out = stack.full(tested, own.metadata.problem.width)
    held_out = torch.cat([held_out, torch.full_like(held_out[:1], torch.nan)])[arranged.stand_in]

    terms = tasks = None
    if data.task is not None:
        terms = query.terms()
        tasks = fit_tasks(data, terms, held_out, query.formula.rare, own)
        state |= tasks.tensors
        query = replace(query, effects=Effects(state["task_coefficients"], data.task))
        held_out = held_out + tasks.moves
        stack = stack._replace(values=stack.values + tasks.moves[origin].gather(1, stack.columns))
    if own.metadata.problem.numbers:
        stack = stack._replace(values=query.finished(stack.values, data.scores[origin]))

    weight = (
        arranged.data.weight * tested * outcome.folds.with_final[-1] / arranged.data.weight.mean()
    )
    state |= _conformal(query, terms, origin, stack, outcome.held_out, weight)
    if own.metadata.gappy is not None:
        some = _some(weight, max(256, outages.MOST_ENTRIES // held_out.shape[1]))
        errors = (stack.targets - stack.values)[some] if own.metadata.problem.numbers else None
        parts = errors, weight[some], outcome.shares, job.seed
        state |= outages.fit_outages(query.at(origin[some]), *parts)

    report = _report(search, searched, stack, arranged, tasks, absurd, job)
    held_out = query.finished(held_out, data.scores)
    return OneFit(state, used, outcome.table, report, absurd + outcome.warnings, held_out)


def _search(
    steps: Steps, search: Search, arranged: Arranged, job: Job, advance: Advance
) -> Searched:
    """Under `max_models`, a fold's held-out values come from the models that it chose itself."""
    if job.max_models is None:
        return Searched(search.run(advance))
    data, folds = arranged.data, arranged.folds
    chosen, curve = select(search.library(), min(job.max_models, len(job.sources)), job.seed)
    distinct = dict.fromkeys(map(tuple, chosen))

    def run(models: list[int]) -> Outcome:
        few = steps.search(replace(data, scores=data.scores[:, models]), folds, job.using(models))
        return few.run(lambda share: advance(share / len(distinct)))

    outcomes = {models: run(list(models)) for models in distinct}
    of_folds = [outcomes[tuple(models)].held_out for models in chosen]
    held_out = HeldOut(
        *(folds.pick(torch.stack(each).mT).mT for each in zip(*of_folds, strict=True))
    )
    return Searched(replace(outcomes[tuple(chosen[-1])], held_out=held_out), chosen[-1], curve)


def _non_negative(data: Data, metadata: Metadata) -> dict[str, Tensor]:
    """The targets (1, K) of which the fit saw no negative value or prediction."""
    if not metadata.problem.numbers:
        return {}
    data = data.take_present()
    negative = (data.labels < 0).any(0, keepdim=True) | (data.scores < 0).any(1).any(0)
    negative = negative if metadata.quantiles is None else negative.any(1, keepdim=True)
    return {} if negative.all() else {"non_negative": ~negative}


def _conformal(
    query: Query,
    terms: Terms | None,
    origin: Tensor,
    stack: HeldOut,
    shared: HeldOut,
    weight: Tensor,
) -> dict[str, Tensor]:
    """`terms` are those of the caller's rows, if the tasks have needed them already."""
    if not query.metadata.problem.numbers:
        window = conformal.ScoreWindow.of(*conformal.class_scores(stack, weight, query.metadata))
        return flatten(window, "window_")
    some = _some(weight, conformal.WINDOW if terms is None else len(weight))
    if not len(some):  # no fold has tested a row, so the window stays empty until an update
        some = torch.arange(len(weight), device=weight.device)
    query = query.at(origin[some])
    terms = query.terms() if terms is None else terms.at(origin[some])
    errors = [(each.targets - each.values)[some] for each in (stack, shared)]
    return conformal.learn_intervals(query, terms, errors[0], errors[1], weight[some])


def _some(weight: Tensor, count: int) -> Tensor:
    """At most so many rows of positive weight, in order."""
    rows = weight.nonzero()[:, 0]
    return rows[learning_rows(weight[rows], 0, count)].sort().values


def _report(
    search: Search,
    searched: Searched,
    stack: HeldOut,
    arranged: Arranged,
    tasks: TaskFit | None,
    absurd: list[str],
    job: Job,
) -> Report:
    outcome, names = searched.outcome, [source.name for source in job.sources]
    tested = arranged.folds.tested
    weight = arranged.data.weight * tested if tested.any() else arranged.data.weight
    measures = search.measure(stack, weight)
    columns = measures.columns(names, weight, bool(tested.any()))
    used, others = searched.used or range(len(names)), [None] * len(measures.others)
    shares, gates = (
        dict(zip(used, each, strict=True)) for each in (outcome.shares, outcome.gated_by)
    )
    columns["share"] = [*(shares.get(model, 0.0) for model in range(len(names))), *others]
    columns["gated by"] = [*(gates.get(model, "dropped") for model in range(len(names))), *others]

    notes = [how_measured(outcome.folds, job.metadata.clock), what_gates(outcome.table)]
    if searched.curve is not None:
        points = ", ".join(f"{size}: {loss:.3f}" for size, loss in enumerate(searched.curve, 1))
        notes.append(
            f"Models kept: {len(used)} of {len(names)}. Held-out {job.metadata.loss.name} by the "
            f"number of models kept, over that of one: {points}."
        )
    report = Report(columns, [*notes, *outcome.notes, *outcome.warnings, *absurd])
    if tasks is None:
        return report
    return report.with_column(TASKS_EARN, {STACK: tasks.gain}).with_notes(tasks.note)
