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
from .plan import GATE, Estimate, Plan, Stage
from .routing import choose_routes, learn_router
from .stages import Known, Stages, lead

Unit = list[int]  # steps that run together, as a model and the gate inside it do

TRIAL_ROWS = 2_000  # that choose the order
DOUBT = 0.02  # the chance, at most, that new rows change over twice as often as promised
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

    known: Known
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
    changed: Tensor  # bool: the full ensemble has another label
    losses: Tensor  # the log loss that stopping is expected to add
    noise: float

    @property
    def chances(self) -> Tensor:
        return (-self.leads / self.noise).exp() / 2


class RouteResult(NamedTuple):
    """Of one route or of all, under some bars. The figures are means over all rows."""

    stages: list[Any]
    changed: float
    loss: float


def allowed_share(promise: float, rows: int) -> float:
    """The share of so many held-out labels that may change. Negative if they are too few to tell.

    New rows then change at most as often as promised on average (conformal risk control), and
    seldom twice as often.
    """
    on_average = math.floor(promise * (rows + 1)) - 1
    seldom_twice = _count_quantile(DOUBT, rows, 2 * promise) - 1
    return float(min(on_average, seldom_twice)) / max(rows, 1)


def _count_quantile(level: float, rows: int, chance: float) -> int:
    """Of the number of so many rows that change, each with that chance."""
    counts = torch.arange(rows + 1, dtype=torch.float64, device="cpu")
    law = torch.distributions.Binomial(rows, counts.new_tensor(min(chance, 1)))
    return int((law.log_prob(counts).exp().cumsum(0) < level).sum())


@dataclass(frozen=True)
class Planner:
    stages: Stages
    evidence: PlanningRows  # in random order
    units: list[Unit]  # all steps
    costs: list[float]  # of each model, and last of the gate
    promise: float
    allowed: float  # from `allowed_share`

    def plan(self) -> Plan:
        ignorant = self._ignorant()
        return replace(self._cheapest(*self._useful_units(set(ignorant))), ignorant=ignorant)

    def _cheapest(self, useful: list[Unit], spent: float) -> Plan:
        """One order for all rows, or one for each specialist's rows, whichever costs less."""
        start = [GATE] if [GATE] in useful and not self.costs[GATE] else []
        plan = self._with_bars([self._order(self.evidence, start, useful)], [], spent)
        if [GATE] not in useful or len(useful) < 3:
            return plan

        trial, firsts = self.evidence.first(TRIAL_ROWS), {u[0]: u for u in useful if u != [GATE]}
        router, models = learn_router(self.stages, trial.known, trial.full, list(firsts))
        if not router:
            return plan
        chosen, routes = choose_routes(self.stages, router, self.evidence.known), []
        for route, model in enumerate(models):
            evidence = self.evidence.take((chosen == route).nonzero()[:, 0])
            routes.append(self._order(evidence, [GATE, *firsts[model]], useful))
        return min(plan, self._with_bars(routes, router, spent), key=Plan.work)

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

    def _useful_units(self, ignorant: set[int]) -> tuple[list[Unit], float]:
        """Leave out, dearest first, the units without which few labels would change. Returns the
        others, and the share of labels that this is expected to change."""
        useful, spent, rows = self.units, 0.0, self.evidence.first(TRIAL_ROWS)
        for unit in sorted(useful, key=self._price, reverse=True):
            others = [other for other in useful if other != unit]
            if others in ([], [[GATE]]) or (unit == [GATE] and not self.costs[GATE]):
                continue
            part = FOR_IGNORANT if ignorant.issuperset(unit) else FOR_REDUNDANT
            limit = max(part * self.promise, 1.02 * spent)
            trial = self._try([step for other in others for step in other], rows)
            expected = float(trial.chances.mean())
            # A model may also overturn a few rows that are no close calls. Only a count shows that.
            plausible = _count_quantile(1 - DOUBT, len(rows), limit)
            if expected <= limit and trial.changed.sum() <= plausible:
                useful, spent = others, expected
        return useful, spent

    def _order(
        self, evidence: PlanningRows, start: list[int], useful: list[Unit]
    ) -> list[StageTrial]:
        """Next comes the unit that settles most of the remaining rows for its cost."""
        rows, done = evidence.first(TRIAL_ROWS), start
        trials = [] if start in ([], [GATE]) else [self._try(start, rows)]
        unsure = torch.ones_like(rows.full[:, 0], dtype=torch.bool)
        least = min(SETTLED * self.promise, 0.25)

        def merit(trial: StageTrial) -> tuple[float, float]:
            settled = float((unsure & (trial.chances <= least)).sum())
            return settled / self._price(trial.steps[len(done) :]), -trial.noise

        while left := [unit for unit in useful if unit[0] not in done]:
            if trials:
                unsure &= trials[-1].chances > least
            left = [unit for unit in left if trials or unit != [GATE]]
            trials.append(max((self._try(done + unit, rows) for unit in left), key=merit))
            done = trials[-1].steps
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
    ) -> Plan:
        """The lowest bars that keep the promise and the log loss. They rise and fall together, so
        that a row goes on where its chance of a change is high for what the next step costs."""

        def follow(level: float) -> RouteResult:
            stages, changed, loss = zip(*(self._follow(r, level) for r in routes), strict=True)
            return RouteResult(list(stages), sum(changed), sum(loss))

        low, high = -HIGHEST_LEVEL, HIGHEST_LEVEL
        floor = follow(high)  # what the steps that are left out cost
        most_changed = floor.changed + max(self.allowed - max(floor.changed, spent), 0) + 1e-9
        full = self.evidence.full + self.evidence.unseen
        entropy = float(torch.special.entr(full.softmax(1)).sum(1).mean())
        most_loss = floor.loss + LOSS * self.promise * max(entropy, LEAST_LOSS)
        for _ in range(BISECTIONS):
            found = follow(level := (low + high) / 2)
            is_kept = found.changed <= most_changed and found.loss <= most_loss
            low, high = (low, level) if is_kept else (level, high)
        found = follow(high)
        expected = found.changed + max(spent - floor.changed, 0)
        return Plan(self.promise, found.stages, router=router, costs=self.costs, changed=expected)

    def _follow(self, route: list[StageTrial], level: float) -> RouteResult:
        left = torch.ones_like(route[0].changed)
        stages, changed, loss, done, total = [], 0, 0.0, 0, len(self.evidence)
        for trial, following in zip(route, [*route[1:], None], strict=True):
            bar = 0.0
            if following is not None:
                price = self._price(following.steps[len(trial.steps) :])
                bar = max(trial.noise * (level - math.log(price)), 0.0)
            stages.append(Stage(trial.steps[done:], trial.estimate, bar, int(left.sum()) / total))
            stops = left & (trial.leads >= bar)
            changed += int((stops & trial.changed).sum())
            loss += float((stops * trial.losses).sum())
            left, done = left & ~stops, len(trial.steps)
            if not bar:
                break
        return RouteResult(stages, changed / total, loss / total)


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
    return StageTrial(steps, estimate, leads, best[:, 0] != full.argmax(1), losses, noise)
