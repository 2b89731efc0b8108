"""The ensemble under `SHMHead`: raw outputs stacked, with a row for each sample, pixel or token."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ...explanation import Explanation
from ...head import KINDS, Source
from ...tracing import differentiated
from ..classes import order, scores
from ..gate import plan as gate
from ..inputs.batches import Batch, Batches, to_array
from ..inputs.forms import tensors
from ..layout import find_layout, is_ignored
from ..models.pool import Pass
from ..rows import Request, Rows, collect
from ..schema import Schema
from . import Combiner


@dataclass(frozen=True)
class Stacked:
    """The rows as the head takes them."""

    x: Tensor | None
    scores: Tensor
    targets: Tensor
    rows: Rows


class AutoCombiner(Combiner):
    NAME, KINDS = "auto", KINDS

    def fit(self, batches: Batches, request: Request) -> Schema:
        self.fit_head(self.stack_rows(batches, request), request.verbose)
        return self.schema

    def solve(self, batches: Batches, request: Request) -> Self:
        stacked = self.stack_rows(batches, request)
        parts = stacked.x, stacked.scores, stacked.rows.weight
        if differentiated(*(part for part in parts if part is not None)):
            raise ValueError(
                "No gradient passes through the search of a self-tuning head. To train through the "
                "solve use the plain layer, head=None. Otherwise call solve under torch.no_grad()."
            )
        self.head = copy.deepcopy(self.head).requires_grad_(False)
        self.fit_head(stacked)
        return self

    def stack_rows(self, batches: Batches, request: Request) -> Stacked:
        """Collect the rows, and complete the schema."""
        rows = collect(self, batches.items, request, self.head.random_state)
        layout, models = self.schema.layout, list(self.pool.models.values())
        count = scores.count_classes(rows.outputs, layout)
        classes, labels = order.encode(rows.labels, models, count, layout, request.classes)
        targets, features = torch.from_numpy(labels).to(rows.device), list(rows.features.values())
        plan = replace(self.schema.gate, parts=[self.schema.gate.parts[i] for i in rows.features])
        schema = replace(self.schema, classes=classes, gate=plan)
        self.schema = scores.settle(self.pool, rows.outputs, targets, schema)
        x, stacked = self.join(features, rows.outputs, rows.device)
        return Stacked(x, stacked, targets, rows)

    def fit_head(self, stacked: Stacked, verbose: bool = False) -> None:
        rows, models = stacked.rows, list(map(Source, self.pool.models, self.schema.kinds))
        data = stacked.x, stacked.scores, stacked.targets, rows.weight
        self.head.fit(*data, groups=rows.groups, splits=rows.splits, verbose=verbose, models=models)

    def forward(self, x: Any) -> Tensor:
        features, stacked, leading = self.head_inputs(x)
        return self.schema.layout.restore(self.head(features, stacked), leading)

    def probabilities(self, x: Any) -> Tensor:
        features, stacked, leading = self.head_inputs(x)
        return self.schema.layout.restore(self.head.predict_proba(features, stacked), leading)

    def explain(self, x: Any) -> Explanation:
        features, stacked, shape = self.head_inputs(x)
        found = self.head.explain(features, stacked, list(self.pool.models))
        restore = self.schema.layout.restore
        weights, terms = restore(found.weights, shape, 1), restore(found.contributions, shape, 1)
        return Explanation(found.names, weights, terms, restore(found.offset, shape))

    def labels(self, scores: Tensor) -> Any:
        layout = self.schema.layout
        if layout.multilabel:
            return (scores > 0).long()
        if self.schema.columns == 1:
            index = ((scores if layout.bare else scores.squeeze(layout.class_axis)) > 0).long()
        else:
            index = scores.argmax(layout.class_axis)
        return order.labels_at(index, self.schema.classes)

    def head_inputs(self, x: Any) -> tuple[Tensor | None, Tensor, list[int]]:
        """The head's x and scores, and the shape (N, positions...) that their rows stand for."""
        layout = self.schema.layout
        done = self.pool.run(x, layout.multilabel)
        outputs = layout.read_outputs(done.outputs, None)
        leading = list(next(iter(outputs.values())).shape[: layout.position_dims + 1])
        features = gate.compute(done, self.schema.gate, leading)
        if layout.position_dims:
            features = [part.flatten(0, -2) for part in features]
            outputs = {name: output.flatten(0, -2) for name, output in outputs.items()}
        return *self.join(features, outputs, done.device), leading

    def join(self, features: list[Tensor], outputs: Any, device: Any) -> tuple[Any, Tensor]:
        x = torch.cat(features, 1) if features else None
        like = torch.empty(0, device=device) if x is None else x
        return x, scores.stack(self.pool, outputs, self.schema, like)

    def primal_loss(self, batch: Batch) -> Tensor:
        raise ValueError(
            "A self-tuning head blends several machines, so it has no primal loss. Fine-tune it "
            "with a loss on its results, such as cross_entropy(ensemble(x), labels)."
        )

    def plan(self, batch: Batch, done: Pass, request: Request) -> Schema:
        self._first_shapes = {path: leaf.shape for path, leaf in tensors(done.x).items()}
        labels, token_shapes = to_array(batch.labels), gate.token_shapes(batch.x)
        gaps = is_ignored(labels, request.ignore_index)
        if labels.ndim == 2 and (gaps.any(1) & ~gaps.all(1)).any():  # padding, as tokens have
            token_shapes.append(labels.shape)
        layout = find_layout(labels.shape, done.outputs, token_shapes)
        positions = list(layout.labels_last(labels).shape[1 : layout.position_dims + 1])
        plan = gate.plan_reduced(done, self.pool.unread_keys(batch.x), positions)
        return Schema(form=batch.form, gate=plan, layout=layout)

    def gate_to_keep(self, done: Pass, leading: list[int]) -> dict[int, Tensor]:
        plan, first = self.schema.gate, self._first_shapes
        kept = {i: part for i, part in enumerate(plan.parts) if not gate.varies(part, first, done)}
        features = gate.compute(done, replace(plan, parts=list(kept.values())), leading)
        return dict(zip(kept, features, strict=True))
