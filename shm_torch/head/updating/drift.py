"""Take the online learners and their blend through the rows of an update, in the order of time."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..error_scale import weight_in_own_units
from ..linear.losses import NumberLoss
from ..prediction import Query
from ..state import flatten, restore
from ..tasks.terms import PriorSD, Terms, padded, row_information, usual_prior
from .blend import OnlineBlend
from .learners import HALF_LIVES, OnlineLearners, Run, WorkingRows

# A long update is learnt in runs of at least this share of the fit's span, so that the blend can
# judge the learners on its later rows.
RUN, MOST_RUNS = 1 / 16, 8
PERIODS = 4  # of a run, whose rows have related errors
SIZE_ROWS = 5.0  # by which the size of recent errors is shrunk to that of the fit's


def follow_drift(
    query: Query, terms: Terms, labels: Tensor, weight: Tensor, since: Tensor
) -> dict[str, Tensor]:
    """The tensors that change. `since` (N,) is in spans after the latest earlier time."""
    state, metadata, loss = query.state, query.metadata, query.metadata.loss
    of_tasks, usual = state.get("task_rows", weight.new_zeros(1)), usual_prior(metadata)
    no_task = torch.full_like(since, len(of_tasks) - 1, dtype=torch.int64)
    task = no_task if query.effects is None else query.effects.place
    tuned = state["task_spreads"].tolist() if "task_spreads" in state else usual
    prior = PriorSD(*map(max, tuned, usual))  # tasks that were alike may drift apart

    curvatures = (each * row_information(metadata) for each in (state["clock_rows"], of_tasks))
    learners = restore(OnlineLearners, state, "drift_") or OnlineLearners.start(terms, *curvatures)
    blend = restore(OnlineBlend, state, "drift_blend_") or OnlineBlend.start(weight)
    recent = state.get("drift_errors", weight.new_zeros(2))  # their sizes' sum, and their weight
    earlier = learners.solve(loss, prior).blended(blend.weights())

    if terms.unit is not None:
        weight = weight.mean() * weight_in_own_units(weight, terms.unit, loss)
    terms, targets = terms.map(Tensor.double).posed(labels)
    terms = terms._replace(shared=terms.shared - torch.add(*earlier.moves(terms, task)).mT)
    for rows, cluster, age, after in _runs(since, metadata.clock == "rows"):
        run = Run(terms.at(rows), targets[rows].mT, weight[rows], task[rows], cluster, age, after)
        each = learners.solve(loss, prior)
        for_all, for_tasks = each.blended(blend.weights()).moves(run.terms, run.task)
        values, size = run.terms.shared.mT + for_all + for_tasks, weight.new_ones(())
        if isinstance(loss, NumberLoss):  # errors may have grown or shrunk since the fit
            sums = (values - run.targets).abs().mean(0) @ run.weight, run.weight.sum()
            recent = recent * 0.5 ** (after / HALF_LIVES[1]) + torch.stack(sums)
            size = (recent[0] + SIZE_ROWS) / (recent[1] + SIZE_ROWS)
            run = run._replace(weight=run.weight / size**loss.degree)
        slope, _ = loss.derivatives(values, run.targets)
        working = WorkingRows(loss, slope, loss.working_curvature(values, run.targets, size))
        predicted = torch.cat(each.moves(run.terms, run.task))
        informed = run._replace(weight=run.weight / row_information(metadata))
        blend = blend.learn(informed, working, predicted, for_all + for_tasks)
        learners = learners.learn(run, working, for_all, for_tasks)

    later = learners.solve(loss, prior).blended(blend.weights())
    changed = flatten(learners, "drift_") | flatten(blend, "drift_blend_")
    changed |= {"drift": later.shared[None, :-1], "drift_departure": later.shared[-1]}
    if "task_coefficients" in state:
        table = state["task_coefficients"]
        moved = padded(later.of_tasks - earlier.of_tasks, table.shape[1])
        changed["task_coefficients"] = table + moved
    return changed | {"drift_errors": recent}


def _runs(since: Tensor, independent: bool) -> Iterator[tuple[Tensor, Tensor, Tensor, float]]:
    """Each run's rows, and its `cluster`, `age` and `after`. Late rows join the first."""
    start, reached = max(0.0, float(since.min())), 0.0
    length = max(RUN, (float(since.max()) - start) / MOST_RUNS * (1 + 1e-9))
    number = ((since - start).relu() / length).long()
    for run in number.unique():
        rows = (number == run).nonzero()[:, 0]
        end = max(reached, float(since[rows].max()))
        moment = since[rows].unique(return_inverse=True)[1]
        cluster = moment if independent else moment * PERIODS // (moment.max() + 1)
        yield rows, cluster, end - since[rows], end - reached
        reached = end
