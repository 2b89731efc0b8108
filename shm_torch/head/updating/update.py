"""One update: judge the head on the new rows, and then learn from them."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...report import MEAN, STACK, Report
from .. import conformal
from ..job import HeldOut
from ..metadata import Metadata
from ..prediction import Formula, Query
from ..regression.measures import reported_loss
from ..rows.arrangement import Data
from ..state import State, flatten, restore
from ..tasks.terms import Terms
from .clock import LEAST_STEPS, Clock
from .drift import follow_drift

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
        steps = torch.arange(1, len(weight) + 1, device=weight.device)
        time = clock.now + (steps if time is None else steps[time.argsort(stable=True).argsort()])
    now = clock.now.maximum(time.max())
    span = clock.span.where(clock.span > 0, LEAST_STEPS * (now - clock.now))
    since = (time - clock.now) / span.where(span > 0, torch.inf)
    passed = max(0.0, float(since.max()))
    changed |= follow_drift(query, terms, data.labels, weight, since)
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
        f"Rows that updates have brought, each predicted before it was learnt: {rows:,.0f}. On "
        f"them the stack's {name} is {stack:.4g}, and the mean's {mean:.4g}."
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
