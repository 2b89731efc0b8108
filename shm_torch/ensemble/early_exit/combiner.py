"""The "auto" head's combiner, when rows may stop before every model has run."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ...explanation import Explanation
from ...head import find_copies, review
from ...report import Report
from ...tracing import in_graph, readable, without_autocast
from ..classes.scores import stack
from ..gate import plan as gate
from ..heads.auto import AutoCombiner
from ..heads.tuned import Stacked
from ..inputs import forms
from ..inputs.batches import Batches
from ..inputs.cutting import rows_to_cut
from ..models import Adapter
from ..models.failures import SKIPPED, tell_of
from ..models.pool import GATE as GATE_NAME
from ..models.pool import Pool
from ..rows import Request
from ..schema import Schema
from .limits import ClassLimits, allowed_share, share_for_a_class
from .plan import GATE, Estimate, Plan
from .planning import Planner, PlanningRows
from .reporting import with_plan
from .routing import choose_routes
from .shortlist import Unit
from .stages import KnownRows, Stages, lead, paired

MOST_ROWS, MOST_SCORES = 20_000, 2**24  # that a plan is made on

# Of the rows that stop at a stage, and their logits: tensors (rows, K, ...).
Answer = Callable[[Stages, Estimate | None, KnownRows, Tensor], list[Tensor]]


class _ModelFailedError(Exception):
    """The plan counted on a model that has been skipped, so all others are to run."""


class ExitCombiner(AutoCombiner):
    def __init__(
        self, head: Any, pool: Pool, schema: Schema, promise: float, costs: Mapping | None
    ) -> None:
        super().__init__(head, pool, schema)
        self.promise, self.costs = float(promise), costs

    # Fitting.

    def fit(self, batches: Batches, request: Request) -> Schema:
        stacked = self.stack_rows(batches, request)
        data = stacked.x, stacked.scores, stacked.targets, stacked.rows.weight
        earlier, options = copy.deepcopy(self.head.state_dict()), self.fit_options(stacked.rows)
        held_out = self.head.fit_held_out(*data, verbose=request.verbose, **options)
        try:
            self.note_dropped()
            with without_autocast(held_out.device):
                return replace(self.schema, exits=self._plan(stacked, paired(held_out)))
        except BaseException:
            self.head.load_state_dict(earlier)
            raise

    def _plan(self, stacked: Stacked, held_out: Tensor) -> Plan:
        if self.schema.layout.multilabel or self.schema.layout.position_dims:
            return self._no_plan("it needs one label for each row")
        rows = self._independent_rows(stacked, held_out)
        allowed = allowed_share(self.promise, len(rows))
        if allowed < 0:
            return self._no_plan(
                f"{len(rows):,} held-out rows are too few to promise that. Fit on more rows, or "
                "raise it"
            )
        known = KnownRows(stacked.x, stacked.scores, stacked.rows.tasks).take(rows)
        centre = [] if known.x is None else known.x.mean(0).tolist()
        stages = Stages(self.head, centre)
        full = stages.logits(None, known)
        unseen = (held_out[rows] - full).nan_to_num()
        evidence = PlanningRows(known, full, unseen, stacked.targets[rows].long())
        units, costs = self._units(known.x is not None), self._costs(stacked.rows.seconds)
        limits = ClassLimits.of(self.promise, full + unseen)
        plan = Planner(stages, evidence, units, costs, self.promise, allowed, limits).plan()
        rare = [self.schema.classes[k] for k in limits.unbounded() if (evidence.labels == k).any()]
        if rare and plan.work() < 1:
            note = (
                f"Early exit cannot bound the changes to each of the classes {rare[:10]}: that "
                f"takes {2 / share_for_a_class(self.promise):.0f} held-out rows that are given the "
                "class. Fit on more rows, or compare their recall with early_exit=None."
            )
            warnings.warn(note, stacklevel=4)
            plan = replace(plan, notes=[note])
        estimates = [stage.estimate for route in plan.routes for stage in route]
        is_needed = any(estimate is not None and estimate.shift for estimate in estimates)
        return replace(plan, centre=centre if is_needed else [], double=full.dtype == torch.float64)

    def _no_plan(self, reason: str) -> Plan:
        note = f"Every model runs in spite of early_exit={self.promise}, as {reason}."
        warnings.warn(note, stacklevel=5)
        return Plan(self.promise, [], [note])

    def _independent_rows(self, stacked: Stacked, held_out: Tensor) -> Tensor:
        """The rows that were held out and are no copies, in random order."""
        rows = held_out.isfinite().any(1).nonzero()[:, 0]
        compared = stacked.scores.flatten(1) if stacked.x is None else stacked.x
        originals = find_copies(compared[rows], stacked.targets[rows])
        rows = rows if originals is None else rows[originals.unique()]
        generator = torch.Generator().manual_seed(int(self.head.random_state))
        order = torch.randperm(len(rows), generator=generator, device="cpu").to(rows.device)
        return rows[order[: min(MOST_ROWS, MOST_SCORES // stacked.scores[0].numel())]]

    def _units(self, gated: bool) -> list[Unit]:
        """Steps that share an encoder run together, and so do a model and its layer that gates."""
        chosen, units = self.pool.gate, dict[Any, Unit]()
        of_gate = chosen.model if isinstance(chosen, Adapter) else None
        for step, name in enumerate(self.names):
            if name in self.schema.unused:
                continue
            first = self.pool.preprocess[name].model if name in self.pool.preprocess else None
            is_encoder = isinstance(first, nn.Module) or (first is not None and first is of_gate)
            units.setdefault(id(first) if is_encoder else name, []).append(step)
        if gated and (chosen is None or isinstance(chosen, Adapter)):
            units.setdefault(id(of_gate), []).append(GATE)
        elif gated and chosen is not None:
            host = self.names.index(chosen.model)
            next(unit for unit in units.values() if host in unit).append(GATE)
        return list(units.values())

    def _costs(self, seconds: dict[str, float]) -> list[float]:
        """Of each model, and last of the gate. A gate's time is put into the units of the rest."""
        timed = {n: max(seconds[n], 1e-12) for n in self.names if n not in self.schema.unused}
        given = timed if self.costs is None else self.costs
        costs = [max(float(given[name]), 1e-30) if name in timed else 0.0 for name in self.names]
        scaled = seconds.get(GATE_NAME, 0.0) * sum(costs) / sum(timed.values())
        return [*costs, float(given.get(GATE_NAME, scaled))]

    # Answers.

    def forward(self, x: Any) -> Tensor:
        found = self._in_stages(x, lambda stages, estimate, known, logits: [logits])
        return super().forward(x) if found is None else found[0]

    def probabilities(self, x: Any) -> Tensor:
        found = self._in_stages(x, lambda stages, estimate, known, logits: [logits])
        if found is None:
            return super().probabilities(x)
        return found[0].sigmoid() if self.schema.columns == 1 else found[0].softmax(1)

    def explain(self, x: Any) -> Explanation:
        def parts(
            stages: Stages, estimate: Estimate | None, known: KnownRows, logits: Tensor
        ) -> list[Tensor]:
            weights = stages.weights(estimate, known)
            contributions = weights * (2 * stages.logs(known.scores).exp() - 1)
            return [weights, contributions, logits - contributions.sum(2)]

        found = self._in_stages(x, parts)
        return super().explain(x) if found is None else Explanation(self.names, *found)

    def report(self) -> Report:
        report, plan = super().report(), self.schema.exits
        return report if plan is None else with_plan(report, plan, self.names)

    def _in_stages(self, x: Any, answer: Answer) -> list[Tensor] | None:
        """Each row's answer from the stage where it stops. None if all models have to run."""
        plan = self.schema.exits
        if plan is None or not plan.routes or in_graph():
            return None
        if not rows_to_cut(x) or not readable(self.head.W, *forms.tensors(x).values()):
            return None
        stages, numbers, answers = Stages(self.head, plan.centre), [], []
        try:
            for rows, estimate, known, logits in self._stops(x, plan, stages):
                with without_autocast(logits.device):
                    answers.append(answer(stages, estimate, known, logits))
                numbers.append(rows)
        except _ModelFailedError:
            return None
        order, layout = torch.cat(numbers).argsort(), self.schema.layout
        found = [torch.cat(parts)[order] for parts in zip(*answers, strict=True)]
        if self.schema.columns == 1:  # the two classes have had half of the log-odds each
            found = [2 * (each[:, 1] if layout.bare else each[:, 1:]) for each in found]
        return forms.move(found, self._home)

    def _stops(
        self, x: Any, plan: Plan, stages: Stages
    ) -> Iterator[tuple[Tensor, Estimate | None, KnownRows, Tensor]]:
        """For each stage, the rows that stop there."""
        count, device = rows_to_cut(x) or 0, self.head.W.device
        dtype = torch.float64 if plan.double else torch.float32
        blank = torch.zeros(count, len(self.names), self.schema.columns, dtype=dtype, device=device)
        start, chosen = KnownRows(None, blank.squeeze(2)), torch.zeros_like(blank[:, 0, 0])
        if plan.router:
            start = self._run([GATE], x, start)
            with without_autocast(device):
                chosen = choose_routes(stages, plan.router, start)

        messages: list[str] = []
        for number, route in enumerate(plan.routes):
            rows = (chosen == number).nonzero()[:, 0]
            known = start.take(rows)
            for stage in route:
                if not len(rows):
                    break
                steps = [step for step in stage.steps if step != GATE or not plan.router]
                batch = x if len(rows) == count else forms.take_rows(x, rows.cpu().numpy())
                known = self._run(steps, batch, known)
                if stage is route[0]:  # later rows are chosen by their scores, so are no sample
                    absent = [z for z in range(len(self.names)) if z not in stage.steps]
                    scores = known.scores.detach().clone()
                    scores[:, absent] = torch.nan
                    messages += review(self.head, scores, known.tasks)
                with without_autocast(device):
                    logits = stages.logits(stage.estimate, known)
                goes_on = lead(logits) < stage.bar
                stop, left = (~goes_on).nonzero()[:, 0], goes_on.nonzero()[:, 0]
                if len(stop):
                    yield rows[stop], stage.estimate, known.take(stop), logits[stop]
                rows, known = rows[left], known.take(left)
        for message in dict.fromkeys(messages):
            warnings.warn(message, stacklevel=2)

    def _run(self, steps: list[int], x: Any, known: KnownRows) -> KnownRows:
        """What is known of the rows of x once these steps have run too."""
        models, leading = sorted(step for step in steps if step != GATE), [len(known.scores)]
        done = self.pool.run(x, names=[self.names[z] for z in models], gate=GATE in steps)
        if done.failures:
            self.pool = replace(self.pool, unused=[*self.pool.unused, *done.failures])
            tell_of(done.failures, SKIPPED, bool(self.pool.in_use()))
            raise _ModelFailedError
        features, scores, self._home = known.x, known.scores, done.home
        if GATE in steps:
            features = self.join_features(gate.compute(done, self.schema.gate, leading))
        if models:
            outputs = self.schema.layout.read_outputs(done.outputs, leading)
            like = torch.empty(0, device=done.device) if features is None else features
            new = stack(self.pool, outputs, self.schema, like, [self.names[z] for z in models])
            scores = scores.to(torch.promote_types(scores.dtype, new.dtype), copy=True)
            scores[:, models] = new.to(scores.dtype)
        return KnownRows(features, scores, self.task_ids(done, leading))
