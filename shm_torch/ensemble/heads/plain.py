"""The ensemble under the plain layer: outputs as 2p - 1, and a task for each class."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...errors import MemoryLimitError
from ...estimator_outputs import require_finite
from ...explanation import Explanation
from ...head import infer_kind
from ...layer import check_memory, fit_embedded
from ...layer.inputs import embed
from ...report import Report
from ...tracing import readable, without_autocast
from ..classes.labels import REGRESSION, class_indices, holds_classes, labels_at
from ..classes.order import find_offers, order_columns
from ..classes.scores import in_order, own_table
from ..gate import plan as gate
from ..inputs.batches import Batches, LabelledBatch
from ..inputs.forms import describe, move
from ..models import Adapter
from ..models.pool import Pass, Pool
from ..rows import Request, collect
from ..schema import Schema
from . import AUTO, Combiner

SLACK = 0.02  # how far half precision can move a probability, or a sum of them
ASSUMED_ROWS = 1000  # to judge the memory by, at the first batch of a loader of unknown length


class PlainCombiner(Combiner):
    NAME, KINDS = None, ("probability", "logit")
    _rows, _shape = 0, torch.Size()  # of the features that a fit has kept so far

    def fit(self, batches: Batches, request: Request) -> Schema:
        if any(each is not None for each in (request.groups, request.splits, request.classes)):
            raise _needs_auto("groups, splits and classes")
        fit_embedded(self.head, *self._collect(batches, [], embeds=True, stored=request.stored))
        return self.schema

    def solve(self, batches: Batches, request: Request) -> Self:
        features, y, targets, weight = self._collect(batches, self.schema.kinds, embeds=False)
        self.head = self.head.solve(_per_class(features, y), y, targets, weight)
        return self

    def adapt(self, batches: Batches, request: Request) -> Self:
        raise _needs_auto("Tasks that adapt")

    def update(self, batches: Batches, request: Request) -> None:
        raise _needs_auto("Updates")

    def forward(self, x: Any) -> Tensor:
        features, y, home = self._layer_inputs(x)
        margins = move(self.head(features, y), home)
        return margins.movedim(0, margins.ndim - 1)  # -1 here makes an ONNX file that does not load

    def explain(self, x: Any) -> Explanation:
        features, y, home = self._layer_inputs(x)
        found = self.head.explain(features, y, list(self.pool.models))
        parts = move((found.weights, found.contributions, found.offset), home)
        return Explanation(found.names, *(p if y.ndim == 2 else p.transpose(0, 1) for p in parts))

    def probabilities(self, x: Any) -> Tensor:
        raise _needs_auto("Probabilities")

    def interval(self, x: Any, coverage: float) -> tuple[Tensor, ...]:
        raise ValueError(f"The plain layer gives no intervals. {REGRESSION}")

    def label_set(self, x: Any, coverage: float) -> Tensor:
        raise _needs_auto("Prediction sets")

    def choose(self, scores: Tensor) -> Tensor:
        return (scores > 0).long() if scores.ndim == 1 else scores.argmax(1)

    def labels(self, chosen: Tensor) -> Any:
        return labels_at(chosen, self.schema.classes)

    def report(self) -> Report:
        raise _needs_auto("Reports")

    def primal_loss(self, batch: LabelledBatch) -> Tensor:
        features, y, home = self._layer_inputs(batch.x)
        _, targets = _class_targets(batch.labels, y, self.schema.classes)
        weight = move(batch.weight, y.device)
        return move(self.head.primal_loss(features, y, targets, weight).sum(), home)

    def plan(self, batch: LabelledBatch, done: Pass, request: Request) -> Schema:
        plan, unread = gate.GatePlan(), self.pool.unread_keys(batch.x)
        if not isinstance(done.x, Tensor) or done.real is not None:
            parts = gate.plan_default(done.x, unread) if done.features is None else []
            plan = replace(gate.plan_pooling(done), parts=parts)
        return Schema(form=batch.form, gate=plan, names=list(self.pool.models), legacy=False)

    def gate_to_keep(self, done: Pass, leading: list[int]) -> dict[int, Tensor]:
        features = self._features(done)
        with without_autocast(features.device):
            features = embed(self.head.gate, features, 0) if self._embeds else features
        self._rows, self._shape = self._rows + len(features), self._shape or features.shape
        if self._embeds or isinstance(self.head.gate, str):
            self._require_room(max(self._rows, self._expected_rows), features.shape[1])
        if features.shape[1:] != self._shape[1:]:
            raise ValueError(
                f"The gate's features change from {tuple(self._shape)} to "
                f"{tuple(features.shape)} between batches. Pass gate_features of a fixed width, "
                f"such as a pooling layer, or use {AUTO}."
            )
        return {0: features}

    def _collect(
        self, batches: Batches, kinds: list[str], embeds: bool, stored: Any = None
    ) -> tuple[Any, ...]:
        """The layer's arguments. `embeds` applies its gate module too, batch by batch."""
        self._embeds, self._expected_rows = embeds, batches.rows or ASSUMED_ROWS
        request = Request(ignore_index=None, stored=stored)
        rows = collect(self, map(_checked, batches.items), request)
        classes, targets = _class_targets(rows.labels, rows.features[0])
        offers = find_offers(self.pool, rows.outputs, rows.labels)
        offers = [each for each in offers if each.chosen or (each.names and each.count)]
        schema = replace(self.schema, classes=classes, kinds=kinds)
        encoded = class_indices(rows.labels, classes)
        self.schema = order_columns(schema, offers, rows.outputs, encoded)
        y, kinds = self._scale(rows.outputs, rows.features[0])
        self.schema = replace(self.schema, kinds=kinds)
        return rows.features[0], y, targets, rows.weight

    def _layer_inputs(self, x: Any) -> tuple[Tensor, Tensor, torch.device]:
        """x and y, and the device where the results belong."""
        done = self.pool.run(x)
        features = self._features(done)
        outputs = self.schema.layout.read_outputs(done.outputs, [features.shape[0]])
        y, _ = self._scale(outputs, features)
        return _per_class(features, y), y, done.home

    def _require_room(self, rows: int, width: int) -> None:
        try:
            check_memory(self.head, rows, width, len(self.pool.models))
        except MemoryLimitError as error:
            raise MemoryLimitError(
                f"The gate would read {width:,} numbers from each row. Pass gate_features, such as "
                f"the path of a pooling layer, or use {AUTO}, which reduces large inputs. {error}"
            ) from None

    def _features(self, done: Pass) -> Tensor:
        """The layer's x: flat, unless a gate module is to read it."""
        found = gate.sources(done, self.schema.gate)
        parts = [gate.find(found, part, done.x) for part in self.schema.gate.parts]
        if not parts and "" in found and found[""].shape[1:] != (0,):
            parts = [found[""]]
        if not parts:
            raise ValueError(
                f"x is {describe(done.x)}, in which the plain layer finds no numbers to gate on "
                "(token ids and masks are none). Pass gate_features, such as a layer's path, or "
                f"use {AUTO}."
            )
        if len(parts) > 1:
            return torch.cat([part.flatten(1) for part in parts], 1)
        return parts[0].unsqueeze(-1).flatten(1) if isinstance(self.head.gate, str) else parts[0]

    def _scale(self, outputs: dict[str, Any], like: Tensor) -> tuple[Tensor, list[str]]:
        """y, of shape (N, models) or (K, N, models), and the kind of each model's output."""
        schema, columns, used = self.schema, [], []
        for index, (name, model) in enumerate(self.pool.models.items()):
            scores = _as_scores(self.pool, name, outputs[name], schema, like)
            kind = schema.kinds[index] if schema.kinds else self.pool.output_kinds.get(name)
            used.append(kind or _infer_kind(model, scores))
            if name in schema.orders:
                scores = in_order(scores, schema.orders[name], used[-1], rivals=True)
            columns.append(_common_scale(name, scores, used[-1]).T)
        y = torch.stack(columns, -1)
        return y if len(schema.classes) > 2 else y[0], used


def _checked(batch: LabelledBatch) -> LabelledBatch:
    if batch.labels.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"labels must hold one class for each row, but have shape {tuple(batch.labels.shape)}. "
            f"{AUTO} takes multilabel targets, and labels for pixels or tokens. Several inputs go "
            "in a tuple, as ((a, b), labels)."
        )
    if batch.groups is not None:
        raise _needs_auto("groups")
    return batch


def _needs_auto(subject: str) -> ValueError:
    return ValueError(
        f"{subject} need the self-tuning head: {AUTO}. The plain layer has no search, and its "
        "margins are not calibrated."
    )


def _per_class(features: Tensor, y: Tensor) -> Tensor:
    return features[None] if y.ndim == 3 else features


def _class_targets(
    labels: Any, like: Tensor, classes: Sequence[Any] = ()
) -> tuple[list[Any], Tensor]:
    """The sorted classes, and which rows have each: (N,) for the second of two, else (K, N)."""
    labels = np.asarray(labels.tolist() if hasattr(labels, "tolist") else labels)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.ndim != 1 or not holds_classes(labels):
        raise ValueError(
            f"labels must hold one class for each row: integers, bool or text. {REGRESSION}"
        )
    classes = list(classes) or np.unique(labels).tolist()
    if len(classes) < 2:
        raise ValueError(f"The labels have only one class, {classes}. Fit on rows of every class.")
    targets = np.array(classes)[:, None] == labels
    if not targets.any(0).all():
        raise ValueError(f"The labels must be among the fitted classes {classes}.")
    return classes, torch.from_numpy(targets[1] if len(classes) == 2 else targets).to(like.device)


def _as_scores(pool: Pool, name: str, output: Any, schema: Schema, like: Tensor) -> Tensor:
    """A raw output as (N, columns), on the device of `like` and in at least float32."""
    dtype = torch.promote_types(like.dtype, torch.float32)
    model, classes, has_order = pool.models[name], schema.classes, name in schema.orders
    if not isinstance(output, Tensor):
        if has_order or len(model.class_names()) <= len(classes):
            table = own_table(pool, name, output, schema)
            require_finite(name, bool(table.isfinite().all()))
            return table.to(like.device, dtype)
    elif has_order or max(output.shape[1], 2) == len(classes):
        if readable(output):  # -inf is the logit of a class that is ruled out
            require_finite(model.name, bool(output.amax(1).isfinite().all()))
        return output.to(like.device, torch.promote_types(output.dtype, dtype))
    raise ValueError(
        f"Base model {model.name!r} returned shape {tuple(output.shape)}, but the labels have "
        f"{len(classes)} classes. Fit on rows of every class that the model scores, or use {AUTO}, "
        "which allows absent classes."
    )


def _infer_kind(model: Adapter, scores: Tensor) -> str:
    if model.kind() is not None:
        return "probability" if model.kind() == "probability" else "logit"
    if scores.shape[1] > 1 and not ((scores.sum(1) - 1).abs() < SLACK).all():
        return "logit"
    return infer_kind(scores.detach())


def _common_scale(name: str, scores: Tensor, kind: str) -> Tensor:
    """2p - 1, for each class; of two classes, for the second alone."""
    if kind == "logit":
        scores = scores.sigmoid() if scores.shape[1] == 1 else scores.softmax(1)
    elif readable(scores) and ((scores - 0.5).abs() > 0.5 + SLACK).any():
        raise ValueError(
            f"Base model {name!r} is taken to give probabilities, but returned values outside "
            f"[0, 1]. If they are logits, pass output_kinds={{{name!r}: 'logit'}} and fit again."
        )
    return 2 * (scores.narrow(1, -1, 1) if scores.shape[1] <= 2 else scores) - 1
