"""The ensemble under `SHMHead`: raw outputs stacked, with a row for each sample, pixel or token."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..explanation import Explanation
from ..head import SHMHead, Source
from ..tracing import differentiated
from . import gate, scores
from .base_models import Pass, Pool
from .batches import Batch, to_array
from .classes import class_indices, find_classes, holds_classes, warn_of_another_order
from .inputs import tensors
from .layout import Layout, find_layout
from .sampling import Columns, Sample, take
from .schema import Schema

MAX_POSITIONS = 20_000  # ample for the head's few hundred weights, and a fit of seconds


@dataclass(frozen=True)
class Request:
    """What the caller asks of a fit, beside the data."""

    ignore_index: int | None
    groups: Any = None
    splits: Any = None
    classes: Sequence[Any] | None = None
    max_positions: int = MAX_POSITIONS
    seed: int = 0


@dataclass(frozen=True)
class Rows:
    """What the head is fitted on."""

    x: Tensor | None
    scores: Tensor
    labels: Tensor
    weight: Tensor | None
    groups: np.ndarray | None
    splits: list[Any] | None
    schema: Schema


def collect(pool: Pool, batches: Iterable[Batch], request: Request) -> Rows:
    """Run the models over the batches, and keep the rows that have a label."""
    schema, columns, total = _gather(pool, batches, request)
    outputs = {name: columns["output", name] for name in pool.models}
    features = [columns["gate", part.path, part.channel_axis] for part in schema.gate.parts]
    count = scores.count_classes(outputs, schema.layout)
    classes, labels = _encode(columns["labels"], pool, count, schema.layout, request.classes)
    device = columns["row"].device
    targets = torch.from_numpy(labels).to(device)
    schema = scores.settle(pool, outputs, targets, replace(schema, classes=classes))
    stacked = scores.stack(pool, outputs, schema, features, device)

    if request.classes is None and stacked.ndim == 3 and not schema.layout.multilabel:
        warn_of_another_order(to_array(stacked.argmax(2)), labels, classes)

    row = to_array(columns["row"])
    groups = columns.get("groups") if request.splits is None else None
    if request.groups is not None:
        groups = _one_for_each_row("groups", to_array(request.groups), total)[row]
    splits = None if request.splits is None else _splits_of_kept(request.splits, row, total)
    if groups is None and splits is None and schema.layout.position_dims and row[0] != row[-1]:
        groups = row  # the pixels of one image are alike, so they stay in one fold
    return Rows(
        torch.cat(features, 1) if features else None,
        stacked,
        targets,
        columns.get("weight"),
        groups,
        splits,
        schema,
    )


def fit(head: SHMHead, rows: Rows, names: list[str], verbose: bool = False) -> Schema:
    data = rows.x, rows.scores, rows.labels, rows.weight
    models = list(map(Source, names, rows.schema.kinds))
    head.fit(*data, groups=rows.groups, splits=rows.splits, verbose=verbose, models=models)
    return rows.schema


def require_no_gradient(rows: Rows) -> None:
    if differentiated(*(part for part in (rows.x, rows.scores, rows.weight) if part is not None)):
        raise ValueError(
            'No gradient passes through the search of the "auto" head. To train through the '
            "solve use the plain layer, head=None. Otherwise call solve under torch.no_grad()."
        )


def head_inputs(pool: Pool, schema: Schema, x: Any) -> tuple[Tensor | None, Tensor, list[int]]:
    """The head's x and scores, and the shape (N, positions...) that their rows stand for."""
    layout = schema.layout
    done = pool.run(x, layout.multilabel)
    outputs = _classes_last(done, layout)
    leading = list(next(iter(outputs.values())).shape[: layout.position_dims + 1])
    features = _features(done, schema, leading)
    _require_rows(outputs, leading, "another model's output")
    if layout.position_dims:
        features = [part.flatten(0, -2) for part in features]
        outputs = {name: output.flatten(0, -2) for name, output in outputs.items()}
    stacked = scores.stack(pool, outputs, schema, features, done.device)
    return torch.cat(features, 1) if features else None, stacked, leading


def logits(pool: Pool, head: SHMHead, schema: Schema, x: Any) -> Tensor:
    features, stacked, leading = head_inputs(pool, schema, x)
    return schema.layout.restore(head(features, stacked), leading)


def explain(pool: Pool, head: SHMHead, schema: Schema, x: Any) -> Explanation:
    features, stacked, leading = head_inputs(pool, schema, x)
    found, layout = head.explain(features, stacked, list(pool.models)), schema.layout
    weights, contributions = (
        layout.restore(part, leading, trailing=1) for part in (found.weights, found.contributions)
    )
    return Explanation(found.names, weights, contributions, layout.restore(found.offset, leading))


def choose(logits: Tensor, schema: Schema) -> Tensor:
    """The index of each predicted class; 0 or 1 for each of several labels."""
    layout = schema.layout
    if layout.multilabel or layout.bare:
        return (logits > 0).long()
    if schema.columns == 1:
        return (logits.squeeze(layout.class_axis) > 0).long()
    return logits.argmax(layout.class_axis)


def _gather(pool: Pool, batches: Iterable[Batch], request: Request) -> tuple[Schema, Columns, int]:
    """The kept rows' columns, and the number of rows that the batches had."""
    schema, total = None, 0
    for batch in batches:
        labels = to_array(batch.labels)
        done = pool.run(batch.x, multilabel=labels.ndim == 2 and labels.shape[1] > 1)
        if schema is None:
            schema = _plan(pool, batch, done, labels, request.ignore_index)
            first_shapes = {path: leaf.shape for path, leaf in tensors(done.x).items()}
            cap = request.max_positions if schema.layout.position_dims else None
            sample = Sample(cap, request.seed)
        steady = [part for part in schema.gate.parts if not gate.varies(part, first_shapes, done)]
        schema = replace(schema, gate=replace(schema.gate, parts=steady))

        labels = schema.layout.labels_last(labels)
        labelled = np.nonzero(_has_label(labels, schema.layout, request.ignore_index))
        drawn = sample.draw(len(labelled[0]))
        index = tuple(axis[drawn] for axis in labelled)
        columns = _columns(batch, done, labels, schema, total)
        sample.add({key: take(column, index) for key, column in columns.items()})
        total += len(labels)

    if schema is None or not len((columns := sample.join())["labels"]):
        raise ValueError("There are no rows to fit on, or none with a label but ignore_index.")
    return schema, columns, total


def _plan(pool: Pool, batch: Batch, done: Pass, labels: np.ndarray, ignored: int | None) -> Schema:
    token_shapes = gate.token_shapes(batch.x)
    gaps = _is_ignored(labels, ignored)
    if labels.ndim == 2 and (gaps.any(1) & ~gaps.all(1)).any():  # padding, as tokens have
        token_shapes.append(labels.shape)
    layout = find_layout(labels.shape, done.outputs, token_shapes)
    positions = list(layout.labels_last(labels).shape[1 : layout.position_dims + 1])
    plan = gate.plan_reduced(done, pool.unread_keys(batch.x), positions)
    return Schema(form=batch.form, gate=plan, layout=layout)


def _columns(batch: Batch, done: Pass, labels: np.ndarray, schema: Schema, start: int) -> Columns:
    """All that the fit needs of a batch, each of shape (N, positions..., *)."""
    layout = schema.layout
    leading = list(labels.shape[: layout.position_dims + 1])
    outputs = _classes_last(done, layout)
    _require_rows(outputs, leading, "the labels")
    if labels.ndim != len(leading) + layout.multilabel:
        raise ValueError(f"A batch's labels have shape {labels.shape}, unlike the first batch's.")

    def spread(name: str, values: Any) -> Any:
        if list(values.shape) not in (leading, leading[:1]):
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}, for labels of shape {tuple(leading)}. "
                "Give one for each row. Several inputs go in a tuple, as ((a, b), labels)."
            )
        values = values[(..., *(None,) * (len(leading) - values.ndim))]
        is_tensor = isinstance(values, Tensor)
        return values.expand(leading) if is_tensor else np.broadcast_to(values, leading)

    row = torch.arange(start, start + len(labels), device=done.device)
    columns: Columns = {"labels": labels, "row": spread("row", row)}
    columns |= {("output", name): output for name, output in outputs.items()}
    for part, features in zip(schema.gate.parts, _features(done, schema, leading), strict=True):
        columns["gate", part.path, part.channel_axis] = features
    if batch.weight is not None:
        weight = batch.weight
        if weight.ndim > 1 and to_array(weight).dtype.kind in "iu":  # (ids, mask, tags), say
            raise ValueError(
                "The weights are integers for each position, so they look like labels. Several "
                "inputs go in a tuple, as ((a, b), labels). If they are weights, make them floats."
            )
        weight = weight if isinstance(weight, Tensor) else torch.from_numpy(weight.astype(float))
        columns["weight"] = spread("sample_weight", weight.to(done.device))
    if batch.groups is not None:
        columns["groups"] = spread("groups", to_array(batch.groups))
    return columns


def _classes_last(done: Pass, layout: Layout) -> dict[str, Any]:
    outputs = {}
    for name, output in done.outputs.items():
        if isinstance(output, Tensor):
            output = layout.classes_last(name, output)
        elif layout.position_dims:
            raise ValueError(
                f"Base model {name!r} gives one output for each row, but each pixel or token has "
                "a label. Wrap it in a function that returns the other models' shape."
            )
        outputs[name] = output
    return outputs


def _require_rows(outputs: dict[str, Any], leading: list[int], other: str) -> None:
    for name, output in outputs.items():
        if list(output.shape[: len(leading)]) != leading:
            raise ValueError(
                f"Base model {name!r} scored {tuple(output.shape[: len(leading)])} rows or "
                f"positions, against {tuple(leading)} in {other}. Wrap it in a function that "
                "brings its output to the same size."
            )


def _features(done: Pass, schema: Schema, leading: list[int]) -> list[Tensor]:
    parts = gate.compute(done, schema.gate, len(leading) - 1)
    for part in parts:
        if part.shape[0] != leading[0]:
            raise ValueError(
                f"The gate's features have {part.shape[0]} rows, but the batch has {leading[0]}. "
                "Put the rows first in x, or pass gate_features that do."
            )
    return [part.expand(*leading, part.shape[-1]) for part in parts]


def _is_ignored(labels: np.ndarray, ignore_index: int | None) -> np.ndarray:
    if ignore_index is None or labels.dtype.kind not in "iuf":
        return np.zeros(labels.shape, bool)
    return labels == ignore_index


def _has_label(labels: np.ndarray, layout: Layout, ignore_index: int | None) -> np.ndarray:
    ignored = _is_ignored(labels, ignore_index)
    if not layout.multilabel:
        return ~ignored
    if (ignored.any(-1) != ignored.all(-1)).any():
        raise ValueError(
            "Some rows have ignore_index for only some of their labels. Mark all of a row's "
            "labels to leave it out, or fill the gaps with 0 or 1."
        )
    return ~ignored.all(-1)


def _encode(
    labels: np.ndarray, pool: Pool, count: int | None, layout: Layout, given: Sequence[Any] | None
) -> tuple[list[Any], np.ndarray]:
    """The classes, and the labels as the head takes them."""
    if layout.multilabel:
        if not np.isin(labels, (0, 1)).all():
            raise ValueError(
                "Labels in the shape of the models' outputs are multilabel targets, and must be 0 "
                "or 1. For soft labels pass labels.argmax(1); for scores, a threshold."
            )
        if (labels.sum(1) == 1).all():
            warnings.warn(
                "Each row has exactly one label, but these are taken as multilabel targets, each "
                "with its own sigmoid. For one class a row, pass labels.argmax(1).",
                stacklevel=2,
            )
        return list(range(labels.shape[1])) if given is None else list(given), labels.astype(int)

    if not holds_classes(labels):
        raise ValueError(
            "labels must be integers, bool or text, without gaps. Mark a missing one with "
            "ignore_index. For soft labels pass labels.argmax(1), or a threshold. Several inputs "
            "go in a tuple, as ((a, b), labels)."
        )
    if given is None:
        seen = np.unique(labels).tolist()
        classes = find_classes(seen, pool.models, count, by_index=layout.position_dims > 0)
    else:
        classes = to_array(given).tolist()
        if len(set(classes)) != len(classes) or count not in (None, len(classes)):
            raise ValueError(f"classes must name each of the models' {count} classes once.")
    return classes, class_indices(labels, classes)


def _one_for_each_row(name: str, values: np.ndarray, total: int) -> np.ndarray:
    if values.shape != (total,):
        raise ValueError(f"{name} has shape {values.shape}. Pass one for each of {total} rows.")
    return values


def _splits_of_kept(splits: Any, row: np.ndarray, total: int) -> list[Any]:
    """Splits of the caller's rows, as splits of the kept rows, which come from `row`."""

    def kept(indices: Any) -> np.ndarray:
        chosen = np.zeros(total, bool)
        try:
            chosen[to_array(indices)] = True
        except IndexError as error:
            raise ValueError(f"splits must hold indices of the {total} rows: {error}.") from None
        return np.flatnonzero(chosen[row])

    if hasattr(splits, "split"):
        raise ValueError("splits must be (train, test) pairs, such as splitter.split(x, labels).")
    return [(kept(train), kept(test)) for train, test in splits]
