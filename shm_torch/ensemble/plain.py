"""The ensemble under the plain layer: outputs as 2p - 1, and a task for each class."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import MemoryLimitError
from ..estimator_outputs import choose_method, require_finite
from ..explanation import Explanation
from ..head import infer_kind
from ..layer import SupportingHyperplaneLayer, check_memory
from ..layer.inputs import embed
from ..tracing import readable
from . import gate
from .base_models import Pass, Pool, is_estimator
from .batches import Batch, join_rows
from .classes import estimator_scores, holds_classes
from .inputs import describe
from .schema import Schema

KINDS = ("probability", "logit")
SLACK = 0.02  # how far half precision can move a probability, or a sum of them
ASSUMED_ROWS = 1000  # to judge the memory by, at the first batch of a loader of unknown length
AUTO = 'SHMEnsemble(models, "auto")'


@dataclass(frozen=True)
class Rows:
    """What the layer is fitted on."""

    features: Tensor  # (N, *)
    y: Tensor  # (N, models), or (K, N, models)
    targets: Tensor  # (N,) or (K, N)
    weight: Any
    schema: Schema


def collect(
    pool: Pool,
    layer: SupportingHyperplaneLayer,
    batches: Iterable[Batch],
    total: int | None,
    *,
    embedded: bool,
    kinds: list[str] | None = None,
) -> Rows:
    """Run the models over the batches, which have `total` rows if that is known. `embedded`
    applies the layer's gate module too, batch by batch."""
    schema, rows = None, 0
    kept: list[tuple[Any, ...]] = []
    for batch in batches:
        _require_one_label_a_row(batch)
        done = pool.run(batch.x)
        if schema is None:
            schema = Schema(form=batch.form, gate=_plan_gate(done, pool.unread_keys(batch.x)))
        features = _features(done, schema, layer)
        features = embed(layer.gate, features, 0) if embedded else features
        rows += len(features)
        if embedded or isinstance(layer.gate, str):
            expected = max(rows, ASSUMED_ROWS if total is None else total)
            _require_room(layer, expected, features.shape[1], len(pool.models))
        if kept and features.shape[1:] != kept[0][0].shape[1:]:
            raise ValueError(
                f"The gate's features change from {tuple(kept[0][0].shape)} to "
                f"{tuple(features.shape)} between batches. Pass gate_features of a fixed width, "
                f"such as a pooling layer, or use {AUTO}."
            )
        kept.append((features, batch.labels, batch.weight, *done.outputs.values()))
    if schema is None:
        raise ValueError("There are no rows to fit on.")

    device = kept[0][0].device
    joined = [join_rows(parts, device) for parts in zip(*kept, strict=True)]
    features, labels, weight, *outputs = joined
    classes, targets = class_targets(labels, features)
    y, kinds = _scale(pool, outputs, classes, features, kinds)
    return Rows(features, y, targets, weight, replace(schema, classes=classes, kinds=kinds))


def layer_inputs(
    pool: Pool, layer: SupportingHyperplaneLayer, schema: Schema, x: Any
) -> tuple[Tensor, Tensor]:
    done = pool.run(x)
    features = _features(done, schema, layer)
    y, _ = _scale(pool, list(done.outputs.values()), schema.classes, features, schema.kinds)
    return per_class(features, y), y


def per_class(features: Tensor, y: Tensor) -> Tensor:
    return features[None] if y.ndim == 3 else features


def rows_first(margins: Tensor) -> Tensor:
    return margins.movedim(0, margins.ndim - 1)  # -1 here makes an ONNX file that does not load


def choose(margins: Tensor) -> Tensor:
    """The index of each predicted class."""
    return (margins > 0).long() if margins.ndim == 1 else margins.argmax(1)


def explain(pool: Pool, layer: SupportingHyperplaneLayer, schema: Schema, x: Any) -> Explanation:
    features, y = layer_inputs(pool, layer, schema, x)
    found = layer.explain(features, y, list(pool.models))
    if y.ndim == 2:
        return found
    parts = found.weights, found.contributions, found.offset
    return Explanation(found.names, *(part.transpose(0, 1) for part in parts))


def class_targets(
    labels: Any, like: Tensor, classes: Sequence[Any] = ()
) -> tuple[list[Any], Tensor]:
    """The sorted classes, and which rows have each: (N,) for the second of two, else (K, N)."""
    labels = np.asarray(labels.tolist() if hasattr(labels, "tolist") else labels)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.ndim != 1 or not holds_classes(labels):
        raise ValueError("labels must hold one class for each row: integers, bool or text.")
    classes = list(classes) or np.unique(labels).tolist()
    if len(classes) < 2:
        raise ValueError(f"The labels have only one class, {classes}. Fit on rows of every class.")
    targets = np.array(classes)[:, None] == labels
    if not targets.any(0).all():
        raise ValueError(f"The labels must be among the fitted classes {classes}.")
    return classes, torch.from_numpy(targets[1] if len(classes) == 2 else targets).to(like.device)


def _require_one_label_a_row(batch: Batch) -> None:
    if batch.labels.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"labels must hold one class for each row, but have shape {tuple(batch.labels.shape)}. "
            f"{AUTO} takes multilabel targets, and labels for pixels or tokens. Several inputs go "
            "in a tuple, as ((a, b), labels)."
        )
    if batch.groups is not None:
        raise ValueError(f"groups serve cross-validation, which only {AUTO} does.")


def _require_room(layer: SupportingHyperplaneLayer, rows: int, width: int, models: int) -> None:
    try:
        check_memory(layer, rows, width, models)
    except MemoryLimitError as error:
        raise MemoryLimitError(
            f"The gate would read {width:,} numbers from each row. Pass gate_features, such as "
            f"the path of a pooling layer, or use {AUTO}, which reduces large inputs. {error}"
        ) from None


def _plan_gate(done: Pass, unread: list[str]) -> gate.GatePlan:
    if isinstance(done.x, Tensor):
        return gate.GatePlan()
    if done.features is not None:
        return gate.plan_pooling(done)
    return gate.GatePlan(gate.plan_default(done.x, unread))


def _features(done: Pass, schema: Schema, layer: SupportingHyperplaneLayer) -> Tensor:
    """The layer's x: flat, unless a gate module is to read it."""
    found = gate.sources(done, schema.gate)
    parts = [gate.find(found, part, done.x) for part in schema.gate.parts]
    if not parts and "" in found and found[""].shape[1:] != (0,):
        parts = [found[""]]
    if not parts:
        raise ValueError(
            f"x is {describe(done.x)}, in which the plain layer finds no numbers to gate on (token "
            f"ids and masks are none). Pass gate_features, such as a layer's path, or use {AUTO}."
        )
    if len(parts) > 1:
        return torch.cat([part.flatten(1) for part in parts], 1)
    return parts[0].unsqueeze(-1).flatten(1) if isinstance(layer.gate, str) else parts[0]


def _scale(
    pool: Pool, outputs: list[Any], classes: list[Any], like: Tensor, kinds: list[str] | None
) -> tuple[Tensor, list[str]]:
    """y, of shape (N, models) or (K, N, models), and the kind of each model's output."""
    columns, used = [], []
    for index, (name, model) in enumerate(pool.models.items()):
        scores = _as_scores(name, model, outputs[index], classes, like)
        kind = kinds[index] if kinds else pool.output_kinds.get(name)
        used.append(kind or _infer_kind(name, model, scores))
        columns.append(_common_scale(name, scores, used[-1]).T)
    y = torch.stack(columns, -1)
    return y if len(classes) > 2 else y[0], used


def _as_scores(name: str, model: Any, output: Any, classes: list[Any], like: Tensor) -> Tensor:
    """A raw output as (N, 1) or (N, K), on the device of `like` and in at least float32."""
    dtype = torch.promote_types(like.dtype, torch.float32)
    if is_estimator(model):
        try:
            return estimator_scores(name, model, output, classes).to(like.device, dtype)
        except ValueError as error:
            if len(getattr(model, "classes_", ())) <= len(classes):
                raise
            raise ValueError(f"{error} {AUTO} allows absent classes.") from None

    rows = like.shape[0]
    shapes = [(rows, len(classes))] + ([(rows,), (rows, 1)] if len(classes) == 2 else [])
    if not any(output.ndim == len(shape) and output.shape == shape for shape in shapes):
        raise ValueError(
            f"Base model {name!r} returned shape {tuple(output.shape)}, but the labels have "
            f"{len(classes)} classes, which needs {' or '.join(map(str, shapes))}. Fit on rows of "
            f"every class that the model scores, or use {AUTO}, which allows absent classes."
        )
    output = output.unsqueeze(1) if output.ndim == 1 else output
    output = output.to(like.device, torch.promote_types(output.dtype, dtype))
    if readable(output):  # -inf is the logit of a class that is ruled out
        require_finite(name, bool(output.amax(1).isfinite().all()))
    return output


def _infer_kind(name: str, model: Any, scores: Tensor) -> str:
    if is_estimator(model):
        return "logit" if choose_method(name, model) == "decision_function" else "probability"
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
