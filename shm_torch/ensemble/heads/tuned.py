"""The ensemble under a self-tuning head: raw outputs stacked, with a row for each sample, pixel or
token."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ...explanation import Explanation
from ...gaps import fill_gaps, learn_fill
from ...head import Head, Source
from ...head.tasks import as_task_ids, tasks_keyword
from ...report import Report
from ...tracing import differentiated, in_graph
from ..classes import scores
from ..gate import plan as gate
from ..inputs import forms
from ..inputs.batches import Batches, LabelledBatch, to_array
from ..layout import Layout
from ..models import Adapter
from ..models.failures import SKIPPED, tell_of
from ..models.pool import Pass
from ..models.tap import Tap
from ..rows import CollectedRows, Request, collect
from ..schema import Schema
from ..tokens import require_same_tokens
from . import Combiner


@dataclass(frozen=True)
class Stacked:
    """The rows of a fit, as the head takes them."""

    x: Tensor | None
    scores: Tensor
    targets: Tensor
    rows: CollectedRows


class HeadBatch(NamedTuple):
    """A batch as the head takes it."""

    x: Tensor | None
    scores: Tensor
    tasks: Any  # an id for each row, or None
    leading: list[int]  # the shape (N, positions...) that the rows stand for
    home: torch.device  # where the results belong

    def through(self, method: Callable[..., Any], *more: Any, **options: Any) -> Any:
        """What a method of the head gives these rows."""
        return method(self.x, self.scores, *more, **tasks_keyword(self.tasks), **options)


class TunedCombiner(Combiner):
    """A subclass says how labels line up with outputs, and how they become the head's targets."""

    adapted_to: list[Any] | None = None  # the tasks that `adapt` was given; empty without ids
    _has_warned = False  # of absent tasks, in one call's batches

    def find_layout(self, batch: LabelledBatch, done: Pass, request: Request) -> Layout:
        raise NotImplementedError

    def settle(self, rows: CollectedRows, request: Request) -> Tensor:
        """Complete the schema, and return the targets."""
        raise NotImplementedError

    def encode(self, labels: np.ndarray) -> Tensor:
        """The targets of new rows, under the fit's schema."""
        raise NotImplementedError

    # Fitting.

    def fit(self, batches: Batches, request: Request) -> Schema:
        self.fit_head(self.stack_rows(batches, request), request.verbose)
        return self.schema

    def solve(self, batches: Batches, request: Request) -> Self:
        stacked = self.stack_rows(batches, request)
        parts = stacked.x, stacked.scores, stacked.rows.weight
        if differentiated(*(part for part in parts if part is not None)):
            raise ValueError(
                "No gradient passes through the search of a self-tuning head. Train through "
                "adapt(), or through the solve of the plain layer, head=None. Otherwise call solve "
                "under torch.no_grad()."
            )
        self.head = copy.deepcopy(self.head).requires_grad_(False)
        self.fit_head(stacked)
        return self

    def adapt(self, batches: Batches, request: Request) -> Self:
        if batches.rows != 0:
            data, rows = self.later_rows(batches, request)
            self.head = self.head.adapt(*data, **tasks_keyword(rows.tasks))
            self.adapted_to = [] if rows.tasks is None else list(dict.fromkeys(rows.tasks.tolist()))
        return self

    def update(self, batches: Batches, request: Request) -> None:
        data, rows = self.later_rows(batches, request)
        self.head.update(*data, **self.tasks_and_time(rows))

    def later_rows(
        self, batches: Batches, request: Request
    ) -> tuple[tuple[Any, ...], CollectedRows]:
        """The head's x, scores, targets and weights, under the fit's schema."""
        rows = collect(self, batches.items, replace(request, keeps_schema=True))
        x, stacked = self.join(list(rows.features.values()), rows.outputs, rows.device)
        return (x, stacked, self.encode(rows.labels).to(rows.device), rows.weight), rows

    def stack_rows(self, batches: Batches, request: Request) -> Stacked:
        """Collect the rows, and complete the schema."""
        rows = collect(self, batches.items, request, self.head.random_state)
        parts = [self.schema.gate.parts[index] for index in rows.features]
        failed = [name for name in self.names if name not in rows.outputs]
        self.schema = replace(
            self.schema, gate=replace(self.schema.gate, parts=parts), unused=failed
        )
        self.schema = replace(self.schema, allows_missing=self.pool.allow_missing)
        targets = self.settle(rows, request)
        if parts and self.pool.gate_may_have_gaps():
            medians, flagged = learn_fill(torch.cat(list(rows.features.values()), 1))
            self.schema = replace(self.schema, medians=medians.tolist(), flagged=flagged.tolist())
        x, stacked = self.join(list(rows.features.values()), rows.outputs, rows.device)
        return Stacked(x, stacked, targets, rows)

    def fit_head(self, stacked: Stacked, verbose: bool = False) -> None:
        data = stacked.x, stacked.scores, stacked.targets, stacked.rows.weight
        # Not a subclass's own `fit`, which may lack `models` and `tasks`.
        Head.fit(self.head, *data, verbose=verbose, **self.fit_options(stacked.rows))
        self.note_dropped()

    def note_dropped(self) -> None:
        """A model whose layer gates has to run, even if the head does not read its output."""
        if self.head.max_models is None:
            return
        used = {self.names[z] for z in self.head.used_models}
        if isinstance(self.pool.gate, Tap) and self.schema.gate.parts:
            used.add(self.pool.gate.model)
        used -= set(self.schema.unused)
        self.schema = replace(self.schema, unused=[name for name in self.names if name not in used])

    def fit_options(self, rows: CollectedRows) -> dict[str, Any]:
        models = list(map(Source, self.names, self.schema.kinds))
        folds = {"groups": rows.groups, "splits": rows.splits}
        return {**folds, "models": models, **self.tasks_and_time(rows)}

    def tasks_and_time(self, rows: CollectedRows) -> dict[str, Any]:
        """Those that are in use, as keywords for the head."""
        found: dict[str, Any] = {}
        for keyword, option, key, values in [
            ("tasks", "task_key", self.pool.keys.task, rows.tasks),
            ("time", "time_key", self.pool.keys.time, rows.time),
        ]:
            if key is not None and values is None:
                raise ValueError(
                    f"x has no entry {key!r}, which {option} names. Pass dicts or a frame that "
                    "hold one for each row."
                )
            found |= {} if key is None else {keyword: values}
        return found

    def plan(self, batch: LabelledBatch, done: Pass, request: Request) -> Schema:
        layout = self.find_layout(batch, done, request)
        labels = layout.labels_last(to_array(batch.labels))
        positions = list(labels.shape[1 : layout.position_dims + 1])
        plan = gate.plan_reduced(done, self.pool.unread_keys(batch.x), positions)
        return Schema(
            form=batch.form, gate=plan, layout=layout, names=list(self.pool.models), legacy=False
        )

    def gate_to_keep(self, done: Pass, leading: list[int]) -> dict[int, Tensor]:
        shapes = {path: leaf.shape for path, leaf in forms.tensors(done.x).items()}
        if self.pool.gate is not None and done.features is None:  # the layer's model has failed
            return dict(enumerate(self.gate_features(done, leading))) if self.schema.medians else {}
        plan, first = self.schema.gate, vars(self).setdefault("_first_shapes", shapes)
        kept = {i: part for i, part in enumerate(plan.parts) if not gate.varies(part, first, done)}
        features = gate.compute(done, replace(plan, parts=list(kept.values())), leading)
        return dict(zip(kept, features, strict=True))

    # Answers.

    def forward(self, x: Any) -> Tensor:
        inputs = self.head_inputs(x)
        return self.restore(inputs.through(self.head), inputs)

    def probabilities(self, x: Any) -> Tensor:
        inputs = self.head_inputs(x)
        return self.restore(inputs.through(self.head.predict_proba), inputs)

    def explain(self, x: Any) -> Explanation:
        inputs, names = self.head_inputs(x), list(self.names)
        found = inputs.through(self.head.explain, names)
        weights = self.restore(found.weights, inputs, trailing=1)
        contributions = self.restore(found.contributions, inputs, trailing=1)
        return Explanation(names, weights, contributions, self.restore(found.offset, inputs))

    def report(self) -> Report:
        report, chosen = self.head.report(), self.pool.gate
        if set(self.schema.matches.values()) - {"by position"}:
            report = report.with_column("classes", self.schema.matches)
        if isinstance(chosen, Adapter):
            source = getattr(chosen.model, "__name__", type(chosen.model).__name__)
            source = f"what gate_features gives ({source})"
        else:
            source = gate.describe(self.schema.gate) if chosen is None else f"layer {chosen.path!r}"
        note = f"The gate reads {source}." if source else "No part of x gates the head."
        idle = [f"These do not run: {', '.join(self.schema.unused)}."] * bool(self.schema.unused)
        return report.with_notes(note, *self.schema.notes, *idle)

    def primal_loss(self, batch: LabelledBatch) -> Tensor:
        raise ValueError(
            "A self-tuning head blends several machines, so it has no primal loss. Fine-tune it "
            "with a loss on its results, such as cross_entropy(ensemble(x), labels)."
        )

    # Between the models and the head.

    def head_inputs(self, x: Any) -> HeadBatch:
        layout = self.schema.layout
        done = self.pool.run(x, self.target(layout.multilabel))
        tell_of(done.failures, SKIPPED, bool(done.outputs))
        if layout.position_dims:
            require_same_tokens(done)
        outputs = layout.read_outputs(layout.enlarged(done.outputs, x, None), None)
        leading = list(next(iter(outputs.values())).shape[: layout.position_dims + 1])
        features = self.gate_features(done, leading)
        if layout.position_dims:
            features = [part.flatten(0, -2) for part in features]
            outputs = {name: output.flatten(0, -2) for name, output in outputs.items()}
        features, stacked = self.join(features, outputs, done.device)
        return HeadBatch(features, stacked, self.task_ids(done, leading), leading, done.home)

    def gate_features(self, done: Pass, leading: list[int]) -> list[Tensor]:
        """All are gaps if they are a layer's, whose model has failed."""
        tap, schema = self.pool.gate, self.schema
        if schema.gate.parts and isinstance(tap, Tap) and done.features is None:
            shape = *leading, len(schema.medians)
            return [torch.full(shape, torch.nan, dtype=torch.float32, device=done.device)]
        return gate.compute(done, schema.gate, leading)

    def task_ids(self, done: Pass, leading: list[int]) -> Any:
        """An id for each of the head's rows, or None."""
        key, adapted_to = self.pool.keys.task, self.adapted_to
        given = None if key is None else done.aside.get(key)
        if given is None and adapted_to:
            if len(adapted_to) > 1:
                raise ValueError(
                    f"adapt() was given {len(adapted_to)} tasks, but these rows do not name "
                    "theirs. Give them the entry that task_key names."
                )
            given = adapted_to * leading[0]
        if key is None or adapted_to == []:
            return None
        if given is None:
            if not (in_graph() or self._has_warned):
                self._has_warned = True
                warnings.warn(
                    f"x has no entry {key!r}, which task_key names, so no row gets its task's "
                    "effects. Add it, with None for a row of no task.",
                    stacklevel=2,
                )
            return None
        ids = as_task_ids(given, f"The entry {key!r}", allow_none=True)
        if ids.ndim != 1 or ids.shape[0] != leading[0]:
            raise ValueError(
                f"The entry {self.pool.keys.task!r} has shape {tuple(ids.shape)}. Give a task id "
                f"for each of the {leading[0]} rows."
            )
        for size in leading[1:]:
            ids = ids.repeat_interleave(size) if isinstance(ids, Tensor) else ids.repeat(size)
        return ids

    def join(self, features: list[Tensor], outputs: Any, device: Any) -> tuple[Any, Tensor]:
        """The head's x and scores."""
        x = self.join_features(features)
        like = torch.empty(0, device=device) if x is None else x
        return x, scores.stack(self.pool, outputs, self.schema, like, self.names)

    def join_features(self, features: list[Tensor]) -> Tensor | None:
        """The head's x, without gaps."""
        if not features:
            return None
        x, schema = torch.cat(features, 1), self.schema
        if schema.legacy and self.pool.gate is None:
            return x.where(x.isfinite(), 0)
        if not schema.medians:
            return x
        medians = torch.tensor(schema.medians, dtype=x.dtype, device=x.device)
        return fill_gaps(
            x, medians, torch.tensor(schema.flagged, dtype=torch.long, device=x.device)
        )

    def restore(self, values: Tensor, inputs: HeadBatch, trailing: int = 0) -> Tensor:
        """The head's results in the shape of a model's output, and on the models' device."""
        return forms.move(self.schema.layout.restore(values, inputs.leading, trailing), inputs.home)
