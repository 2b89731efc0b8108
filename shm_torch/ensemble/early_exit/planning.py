"""Choose which models run, in what order, and when a row may stop.

A stage's *noise* is how far its lead in a close call lies from the full ensemble's. A row that
leads by m then changes its label with a chance of about exp(-m / noise) / 2. That ranks the rows
and orders the models. The promise rests on a count of the held-out labels that do change.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .correction import intercepts, learn_correction
from .limits import RISK, ClassLimits, count_quantile
from .plan import GATE, Estimate, Plan, Stage
from .routing import choose_routes, learn_router
from .shortlist import Unit, shortlist
from .stages import KnownRows, Stages, lead

TRIAL_ROWS = 2_000  # that choose the order
RETRIED = 4  # candidates for each place after the first: those that looked best when last tried
# The labels that may change so that a step never runs, over the promise. The head gives even a
# model that knows nothing a little weight, which decides some ties.
FOR_REDUNDANT, FOR_IGNORANT = 0.5, 1.4
UNRELATED = 0.2  # as a share of the best model's correlation with the ensemble
LOSS = 7  # the log loss may grow by this many times the promise: 3.5% at 0.005
LEAST_LOSS = 0.25  # that this is taken of, or a near-perfect ensemble could never stop
# How far the labels judge that loss. They are noisy, but the other judge, the full ensemble's
# probabilities, may see only half of it.
BY_LABELS = 0.75
SETTLED = 10  # for the order, a row is settled if its chance is under this many times the promise
LEAST_NOISE = 1e-6
HIGHEST_LEVEL, BISECTIONS = 1e9, 45  # at that level no row stops early


@dataclass(frozen=True)
class PlanningRows:
    """Rows that the head was fitted on."""

    known: KnownRows
    full: Tensor  # (N, K): the head's logits
    unseen: Tensor  # (N, K): what to add to those, for the logits of fits that left the row out
    labels: Tensor  # (N,)

    def __len__(self) -> int:
        return len(self.full)

    def take(self, rows: Tensor) -> "PlanningRows":
        return PlanningRows(
            self.known.take(rows), self.full[rows], self.unseen[rows], self.labels[rows]
        )

    def first(self, count: int) -> "PlanningRows":
        return self.take(torch.arange(min(count, len(self)), device=self.full.device))


@dataclass(frozen=True)
class StageTrial:
    """What a stage would do with each row, had the head not seen it."""

    steps: list[int]
    estimate: Estimate | None
    leads: Tensor
    labels: Tensor
    full_labels: Tensor
    losses: Tensor  # the log loss that stopping is expected to add
    noise: float

    @property
    def changed(self) -> Tensor:
        return self.labels != self.full_labels

    @property
    def chances(self) -> Tensor:
        return (-self.leads / self.noise).exp() / 2


class RouteResult(NamedTuple):
    """Of one route or of all, under some bars. The figures are means over all rows."""

    stages: list[Any]
    changed: float
    loss: float
    by_class: Tensor  # counts, from `ClassLimits.changes`


@dataclass(frozen=True)
class Planner:
    stages: Stages
    evidence: PlanningRows  # in random order
    units: list[Unit]  # all steps
    costs: list[float]  # of each model, and last of the gate
    promise: float
    allowed: float  # from `allowed_share`
    limits: ClassLimits

    def plan(self) -> Plan:
        rows, ignorant = self.evidence.first(TRIAL_ROWS), self._ignorant()
        p, prices = self.stages.logs(rows.known.scores).exp(), list(map(self._price, self.units))
        units, rest = shortlist(self.units, prices, p, rows.full.softmax(1))
        plan = self._cheapest(*self._useful_units(units, rest, set(ignorant)))
        plan = plan or self._cheapest(units, rest, 0.0)
        assert plan is not None  # with every step, no label has to change
        return replace(plan, ignorant=ignorant)

    def _cheapest(self, useful: list[Unit], rest: Unit, spent: float) -> Plan | None:
        """One order for all rows, or one for each specialist's rows, whichever costs less. The
        `rest` of a large pool comes last."""
        start = [GATE] if [GATE] in useful and not self.costs[GATE] else []
        plan = self._with_bars([self._order(self.evidence, start, useful, rest)], [], spent)
        if plan is None or [GATE] not in useful or len(useful) < 3:
            return plan

        trial, firsts = self.evidence.first(TRIAL_ROWS), {u[0]: u for u in useful if u != [GATE]}
        router, models = learn_router(self.stages, trial.known, trial.full, list(firsts))
        if not router:
            return plan
        chosen, routes = choose_routes(self.stages, router, self.evidence.known), []
        for route, model in enumerate(models):
            evidence = self.evidence.take((chosen == route).nonzero()[:, 0])
            routes.append(self._order(evidence, [GATE, *firsts[model]], useful, rest))
        return min(plan, self._with_bars(routes, router, spent) or plan, key=Plan.work)

    def _ignorant(self) -> list[int]:
        """The models whose probabilities have next to nothing to do with the ensemble's."""
        rows = self.evidence.first(TRIAL_ROWS)
        p, full = self.stages.logs(rows.known.scores).exp(), rows.full.softmax(1)[..., None]
        p, full = ((each - each.mean(0)).flatten(0, 1) for each in (p, full))
        correlation = torch.cosine_similarity(p, full, dim=0)
        return (correlation < UNRELATED * correlation.max()).nonzero()[:, 0].tolist()

    def _price(self, steps: list[int]) -> float:
        """Their part of the full ensemble's cost. It is never quite 0."""
        return sum(self.costs[step] for step in steps) / sum(self.costs) + 1e-9

    def _useful_units(
        self, useful: list[Unit], rest: Unit, ignorant: set[int]
    ) -> tuple[list[Unit], Unit, float]:
        """Leave out the `rest` and then, dearest first, the units without which few labels would
        change. Returns what stays of both, and the share of labels that is expected to change."""
        spent, rows = 0.0, self.evidence.first(TRIAL_ROWS)
        for unit in [rest] * bool(rest) + sorted(useful, key=self._price, reverse=True):
            others = [other for other in useful if other != unit]
            if others in ([], [[GATE]]) or (unit == [GATE] and not self.costs[GATE]):
                continue
            part = FOR_IGNORANT if ignorant.issuperset(unit) else FOR_REDUNDANT
            limit = max(part * self.promise, 1.02 * spent)
            trial = self._try([step for other in others for step in other], rows)
            expected = float(trial.chances.mean())
            # A model may also overturn a few rows that are no close calls. Only a count shows that.
            plausible = count_quantile(1 - RISK, len(rows), limit)
            is_minor = expected <= limit and trial.changed.sum() <= plausible
            if is_minor and self._keeps_classes(trial):
                useful, spent = others, expected
            elif unit is rest:
                return useful, rest, 0.0
            elif is_minor:  # only a rare class needs it, so the cheaper ones can spare it most rows
                break
        return useful, [], spent

    def _keeps_classes(self, trial: StageTrial) -> bool:
        """On all rows, since the trial's may hold few of a rare class."""
        whole = self._finish(trial, self.evidence)
        return self.limits.hold(self.limits.changes(whole.full_labels, whole.labels))

    def _order(
        self, evidence: PlanningRows, start: list[int], useful: list[Unit], rest: Unit
    ) -> list[StageTrial]:
        """Next comes the unit that settles most of the remaining rows for its cost."""
        rows, done = evidence.first(TRIAL_ROWS), start
        trials = [] if start in ([], [GATE]) else [self._try(start, rows)]
        unsure = torch.ones_like(rows.full[:, 0], dtype=torch.bool)
        least, untried = min(SETTLED * self.promise, 0.25), (math.inf, 0.0)
        merits: dict[int, tuple[float, float]] = {}  # by each unit's first step

        def merit(trial: StageTrial) -> tuple[float, float]:
            settled, unit = (
                float((unsure & (trial.chances <= least)).sum()),
                trial.steps[len(done) :],
            )
            merits[unit[0]] = settled / self._price(unit), -trial.noise
            return merits[unit[0]]

        while left := [unit for unit in useful if unit[0] not in done]:
            if trials:
                unsure &= trials[-1].chances > least
            left = [unit for unit in left if trials or unit != [GATE]]
            if merits:
                left = sorted(left, key=lambda u: merits.get(u[0], untried), reverse=True)[:RETRIED]
            trials.append(max((self._try(done + unit, rows) for unit in left), key=merit))
            done = trials[-1].steps
        trials += [self._try(done + rest, rows)] if rest else []
        return [self._finish(trial, evidence) for trial in trials]

    def _try(self, steps: list[int], rows: PlanningRows) -> StageTrial:
        """A quick trial, to compare with others."""
        missing = {step for unit in self.units for step in unit} - set(steps)
        if not missing:
            return _judge(steps, None, rows.full, rows)
        seen = [step for step in steps if step != GATE]
        estimate = self.stages.learn(seen, GATE not in missing, rows.known, rows.full)
        logits = self.stages.logits(estimate, rows.known)
        return _judge(steps, estimate, logits + intercepts(logits, rows.full), rows)

    def _finish(self, trial: StageTrial, rows: PlanningRows) -> StageTrial:
        """The same on all rows, with the whole correction."""
        if (estimate := trial.estimate) is None:
            return _judge(trial.steps, None, rows.full, rows)
        logs = self.stages.logs(rows.known.scores)[..., estimate.seen]
        logits = self.stages.logits(estimate, rows.known)
        correction, held_out = learn_correction(logits, logs, rows.full)
        return _judge(trial.steps, replace(estimate, correction=correction), held_out, rows)

    def _with_bars(
        self, routes: list[list[StageTrial]], router: list[list[float]], spent: float
    ) -> Plan | None:
        """The lowest bars that keep the promise and the log loss. They rise and fall together, so
        that a row goes on where its chance of a change is high for what the next step costs.
        None if leaving out the other steps already changes a class too much."""

        def follow(level: float) -> RouteResult:
            stages, changed, loss, counts = zip(
                *(self._follow(r, level) for r in routes), strict=True
            )
            return RouteResult(list(stages), sum(changed), sum(loss), torch.stack(counts).sum(0))

        low, high = -HIGHEST_LEVEL, HIGHEST_LEVEL
        floor = follow(high)  # what the steps that are left out cost
        if not self.limits.hold(floor.by_class):
            return None
        most_changed = floor.changed + max(self.allowed - max(floor.changed, spent), 0) + 1e-9
        full = self.evidence.full + self.evidence.unseen
        entropy = float(torch.special.entr(full.softmax(1)).sum(1).mean())
        most_loss = floor.loss + LOSS * self.promise * max(entropy, LEAST_LOSS)
        for _ in range(BISECTIONS):
            found = follow(level := (low + high) / 2)
            is_kept = found.changed <= most_changed and found.loss <= most_loss
            is_kept = is_kept and self.limits.hold(found.by_class)
            low, high = (low, level) if is_kept else (level, high)
        found = follow(high)
        expected = found.changed + max(spent - floor.changed, 0)
        return Plan(self.promise, found.stages, router=router, costs=self.costs, changed=expected)

    def _follow(self, route: list[StageTrial], level: float) -> RouteResult:
        left, labels = torch.ones_like(route[0].changed), route[0].labels
        stages, loss, done, total = [], 0.0, 0, len(self.evidence)
        for trial, following in zip(route, [*route[1:], None], strict=True):
            bar = 0.0
            if following is not None:
                price = self._price(following.steps[len(trial.steps) :])
                bar = max(trial.noise * (level - math.log(price)), 0.0)
            stages.append(Stage(trial.steps[done:], trial.estimate, bar, int(left.sum()) / total))
            stops = left & (trial.leads >= bar)
            labels = trial.labels.where(stops, labels)
            loss += float((stops * trial.losses).sum())
            left, done = left & ~stops, len(trial.steps)
            if not bar:
                break
        by_class = self.limits.changes(route[0].full_labels, labels)
        return RouteResult(stages, int(by_class[0].sum()) / total, loss / total, by_class)


def _judge(
    steps: list[int], estimate: Estimate | None, logits: Tensor, rows: PlanningRows
) -> StageTrial:
    full = rows.full + rows.unseen
    blind = logits  # to the row's label, which it has memorised as far as it follows the gated head
    if estimate is None or not estimate.shift:
        blind = logits + (1 if estimate is None else estimate.shares[0]) * rows.unseen
        logits = logits + rows.unseen
    leads, best = lead(logits), logits.topk(2).indices
    errors = (full - logits).gather(1, best).diff()[:, 0].abs()
    error = max(float((-leads).softmax(0) @ errors), LEAST_NOISE)
    noise = error / math.hypot(1, error)  # however large that is, the logits are calibrated
    by_full = (full.softmax(1) * (full.log_softmax(1) - logits.log_softmax(1))).sum(1)
    gaps = full.log_softmax(1) - blind.log_softmax(1)
    by_labels = gaps.gather(1, rows.labels[:, None])[:, 0]
    losses = BY_LABELS * by_labels + (1 - BY_LABELS) * by_full
    return StageTrial(steps, estimate, leads, best[:, 0], full.argmax(1), losses, noise)
