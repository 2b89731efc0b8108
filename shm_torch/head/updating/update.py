"""One update: judge the head on the new rows, and then learn from them."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...report import MEAN, STACK, Report
from .. import conformal
from ..error_scale import weight_in_own_units
from ..job import HeldOut
from ..metadata import Metadata
from ..prediction import Formula, Query
from ..regression.measures import reported_loss
from ..rows.arrangement import Data
from ..state import State, flatten, restore
from ..tasks.terms import PriorSD, Terms, padded, row_information, usual_prior
from .clock import LEAST_STEPS, Clock
from .drift import Drift, Run

# A long update is learnt in runs of at least this share of the fit's span, so that the blend can
# judge the learners on its later rows.
RUN, MOST_RUNS = 1 / 16, 8
PERIODS = 4  # of a run, whose rows share their luck
SKILL_HALF_LIFE = 1.0  # in spans


def update(
    query: Query, data: Data, formula_of: Callable[[State, Metadata], Formula]
) -> dict[str, Tensor]:
    """The tensors that change. The rows all have a positive weight."""
    state, metadata = query.state, query.metadata
    clock: Clock = restore(Clock, state, "clock_")
    weight, terms = data.weight / clock.weight, query.terms()
    times = len(weight if data.time is None else data.time.unique())
    changed = _judged(query, terms, data.labels, weight, times)

    if "imputation_answers" in state:  # a model that only now begins to answer joins in
        answers = (~metadata.problem.gaps(query.scores)).any(0, keepdim=True).any(1, keepdim=True)
        if (answers & ~state["imputation_answers"]).any():
            changed["imputation_answers"] = answers | state["imputation_answers"]
            state = {**state, **changed}
            query = replace(query, state=state, formula=formula_of(state, metadata.of_used()))
            terms = query.terms()

    time = data.time
    if time is None or metadata.clock == "rows":
        order = (
            torch.arange(len(weight), device=weight.device)
            if time is None
            else time.argsort(stable=True).argsort()
        )
        time = clock.now + 1 + order
    now = clock.now.maximum(time.max())
    span = clock.span.where(clock.span > 0, LEAST_STEPS * (now - clock.now))
    since = (time - clock.now) / span.where(span > 0, torch.inf)
    passed = max(0.0, float(since.max()))
    changed |= _drift(query, terms, data, weight, since, clock)
    remembered = weight * 0.5 ** ((passed - since) / SKILL_HALF_LIFE)
    decay = 0.5 ** (passed / SKILL_HALF_LIFE)
    changed |= query.formula.with_outcomes(query.scores, data.labels, remembered, decay)
    return changed | flatten(replace(clock, now=now, span=span), "clock_")


def with_updates(report: Report, state: State, metadata: Metadata) -> Report:
    """The report, with how the stack has done since the fit."""
    if "tally" not in state:
        return report
    rows, weight, *totals = state["tally"].tolist()
    name, (stack, mean) = "log loss", (total / weight for total in totals)
    if metadata.problem.numbers:
        name, _ = reported_loss(state["tally"][:1], metadata)
        if name == "mean squared error":
            name, stack, mean = "RMSE", stack**0.5, mean**0.5
    return report.with_column(f"{name} in updates", {MEAN: mean, STACK: stack}).with_notes(
        f"Rows that updates have brought, each predicted before it was learnt: {rows:,.0f}. On them the "
        f"stack's {name} is {stack:.4g}, and the mean's {mean:.4g}."
    )


def _judged(
    query: Query, terms: Terms, labels: Tensor, weight: Tensor, times: int
) -> dict[str, Tensor]:
    """The report's tally and the window of conformal scores, with these rows in them."""
    metadata, state = query.metadata, query.state
    values = query.finished(terms.shared, query.scores).double()
    both = torch.stack([values, query.formula.mean(query.scores.double())])
    if metadata.problem.numbers:
        losses = reported_loss(both - labels, metadata)[1].mean(2)
        scores = conformal.error_scores(query, terms, labels - values), weight
    else:
        targets = terms.posed(labels)[1].double()
        losses = metadata.loss.value(both.mT, targets.mT).mean(1)
        every = HeldOut(values, targets, targets.long(), torch.ones_like(values))
        scores = conformal.class_scores(every, weight, metadata)
    tally = torch.cat([weight.new_tensor([len(weight)]), weight.sum()[None], losses @ weight])
    window = restore(conformal.ScoreWindow, state, "window_").followed_by(*scores, times)
    return {"tally": tally + state.get("tally", 0)} | flatten(window, "window_")


def _drift(
    query: Query, terms: Terms, data: Data, weight: Tensor, since: Tensor, clock: Clock
) -> dict[str, Tensor]:
    """`since` (N,) is in spans after the latest time before this update."""
    state, metadata = query.state, query.metadata
    none = torch.zeros_like(since, dtype=torch.int64)
    task = none if query.effects is None else query.effects.place
    seen = state.get("task_rows", weight.new_zeros(1))
    task = task + (len(seen) - 1 if query.effects is None else 0)
    usual = usual_prior(metadata)
    tuned = state["task_spreads"].tolist() if "task_spreads" in state else usual
    prior = PriorSD(*map(max, tuned, usual))

    information = row_information(metadata)
    drift = restore(Drift, state, "drift_") or Drift.start(
        terms, clock.rows * information, seen * information
    )
    earlier = drift.effects(metadata.loss, prior)
    moved = (
        terms.effect(earlier.shared + earlier.of_tasks[task]) + earlier.departure * terms.departure
    )
    if terms.unit is not None:
        weight = weight.mean() * weight_in_own_units(weight, terms.unit, metadata.loss)
    terms, targets = (
        terms._replace(shared=terms.shared - moved).map(Tensor.double).posed(data.labels)
    )

    start, reached = max(0.0, float(since.min())), 0.0
    length = max(RUN, (float(since.max()) - start) / MOST_RUNS * (1 + 1e-9))
    position = (since - start).relu() / length
    for run in position.long().unique():
        rows = (position.long() == run).nonzero()[:, 0]
        end = max(reached, float(since[rows].max()))
        moment = since[rows].unique(return_inverse=True)[1]
        cluster = moment if metadata.clock == "rows" else moment * PERIODS // (moment.max() + 1)
        batch = Run(
            terms.at(rows),
            targets[rows],
            weight[rows],
            task[rows],
            end - since[rows],
            cluster,
            int(moment.max()) + 1,
        )
        drift, reached = drift.learn(batch, metadata.loss, prior, end - reached), end

    later = drift.effects(metadata.loss, prior)
    changed = {"drift": later.shared[None], "drift_departure": later.departure} | flatten(
        drift, "drift_"
    )
    if "task_coefficients" in state:
        table = state["task_coefficients"]
        changed["task_coefficients"] = table + padded(
            later.of_tasks - earlier.of_tasks, table.shape[1]
        )
    return changed
