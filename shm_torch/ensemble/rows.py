"""One pass over the batches collects the rows that any head is fitted on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..head.tasks import as_task_ids
from . import tokens
from .inputs.batches import LabelledBatch, to_array
from .inputs.forms import Keys
from .layout import Layout, is_ignored
from .models.adapter import Target
from .models.failures import SKIPPED, tell_of
from .models.pool import Pass, Pool
from .sampling import Columns, Sample, take
from .schema import Schema
from .stored import StoredOutputs

MAX_POSITIONS = 20_000  # ample for the head's few hundred weights, and a fit of seconds


class Reader(Protocol):
    """What the pass asks of a head."""

    pool: Pool
    schema: Schema

    def target(self, multilabel: bool) -> Target:
        return "labels" if multilabel else "class"

    def plan(self, batch: LabelledBatch, done: Pass, request: "Request") -> Schema:
        """The layout and the gate, from the first batch."""

    def gate_to_keep(self, done: Pass, leading: list[int]) -> dict[int, Tensor]:
        """A batch's features, by the number of their part in the gate's plan."""


@dataclass(frozen=True)
class Request:
    """What the caller asks of a fit, beside the data."""

    ignore_index: int | None
    groups: Any = None
    splits: Any = None
    classes: Any = None
    max_positions: int = MAX_POSITIONS
    verbose: bool = False
    keeps_schema: bool = False  # the rows are for a fit that exists
    stored: StoredOutputs | None = None


@dataclass(frozen=True)
class CollectedRows:
    """A row for each sample, pixel or token that has a label."""

    features: dict[int, Tensor]  # the parts of the gate that every batch had
    outputs: dict[str, Any]  # each model's, in its own order of classes
    labels: np.ndarray
    weight: Tensor | None
    groups: np.ndarray | None
    splits: list[Any] | None
    tasks: Any  # an id for each row, or None
    time: np.ndarray | None
    seconds: dict[str, float]  # that each model and gate_features took for a sample
    device: torch.device


def collect(
    reader: Reader, batches: Iterable[LabelledBatch], request: Request, seed: int = 0
) -> CollectedRows:
    """Run the models, and keep the rows that have a label. Gives the reader a new schema."""
    total, pool, stored, times = 0, reader.pool, request.stored, []
    if reader.target(False) == "values":  # any number may be a target
        request = replace(request, ignore_index=None)
    for batch in batches:
        seconds: dict[str, float] = {}
        is_table = batch.labels.ndim == 2 and batch.labels.shape[1] > 1
        count, target = len(batch.labels), reader.target(is_table)
        row = np.arange(total, total + count) if batch.rows is None else batch.rows
        if stored is None:
            done = pool.run(batch.x, target, seconds=seconds)
        else:
            done = stored.run(pool, batch, row, target)
        if request.keeps_schema:
            tell_of(done.failures, SKIPPED, bool(done.outputs))
        else:
            tell_of(done.failures, "it is left out of the fit", bool(done.outputs))
            pool = replace(pool, unused=[*pool.unused, *done.failures])
        batch = tokens.without_padding(batch, done, pool.pads_left())
        if not total:
            if not request.keeps_schema:
                reader.schema = reader.plan(batch, done, request)
            if stored is not None:
                reader.schema = replace(reader.schema, gate=stored.pooled(reader.schema.gate))
            layout = reader.schema.layout
            sample = Sample(request.max_positions if layout.position_dims else None, seed)
        labels = layout.labels_last(to_array(batch.labels))
        columns = _columns(batch, done, labels, layout, row, pool.keys)
        if request.keeps_schema:
            silent = np.full(columns["row"].shape, None)
            columns |= {("output", name): silent for name in done.failures}
        columns |= reader.gate_to_keep(done, list(columns["row"].shape))
        labelled = np.nonzero(_has_label(labels, layout, request.ignore_index))
        drawn = sample.draw(len(labelled[0]))
        index = tuple(axis[drawn] for axis in labelled)
        sample.add({key: take(column, index) for key, column in columns.items()})
        total += len(labels)
        pool = replace(pool, form=batch.form)
        times.append((len(labels), seconds))

    if not total or not len((columns := sample.join())["labels"]):
        raise ValueError("There are no rows to fit on, or none with a label but ignore_index.")
    if stored is not None:
        stored.require_rows(total)
    if batch.rows is not None:  # back in the caller's order, which the folds follow
        in_turn = np.argsort(columns["row"], kind="stable")
        columns = {key: take(column, in_turn) for key, column in columns.items()}
    reader.schema = replace(reader.schema, largest_batch=max(rows for rows, _ in times))
    return CollectedRows(
        {key: column for key, column in columns.items() if isinstance(key, int)},
        {name: columns["output", name] for name in pool.in_use()},
        columns["labels"],
        columns.get("weight"),
        *_folds(columns, request, layout, total),
        columns.get("tasks"),
        columns.get("time"),
        _for_a_sample(times if stored is None else stored.times),
        done.device,
    )


def _for_a_sample(times: list[tuple[int, dict[str, float]]]) -> dict[str, float]:
    """Without the first batch, which warms the models up, if the others have as many rows."""
    if sum(rows for rows, _ in times[1:]) >= times[0][0]:
        times = times[1:]
    total = sum(rows for rows, _ in times)
    return {name: sum(each.get(name, 0) for _, each in times) / total for name in times[0][1]}


def _folds(columns: Columns, request: Request, layout: Layout, total: int) -> tuple[Any, Any]:
    """The groups and splits of the kept rows."""
    row, groups = columns["row"], columns.get("groups") if request.splits is None else None
    if request.groups is not None:
        groups = to_array(request.groups)
        if groups.shape != (total,):
            raise ValueError(f"groups has shape {groups.shape}. Pass one for each of {total} rows.")
        groups = groups[row]
    splits = None if request.splits is None else _splits_of_kept(request.splits, row, total)
    if groups is None and splits is None and layout.position_dims and row[0] != row[-1]:
        groups = row  # the pixels of one image are alike, so they stay in one fold
    return groups, splits


def _columns(
    batch: LabelledBatch,
    done: Pass,
    labels: np.ndarray,
    layout: Layout,
    row: np.ndarray,
    keys: Keys,
) -> Columns:
    """A batch's labels, outputs, weights, groups and tasks, each of shape (N, positions..., *)."""
    leading = list(labels.shape[: layout.position_dims + 1])
    if layout.position_dims:
        tokens.require_same_tokens(done)
    outputs = layout.read_outputs(layout.enlarged(done.outputs, batch.x, leading[1:]), leading)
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

    columns: Columns = {"labels": labels, "row": spread("row", row)}
    columns |= {("output", name): output for name, output in outputs.items()}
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
    if keys.task in done.aside:
        name = f"The entry {keys.task!r}"
        columns["tasks"] = spread(name, to_array(as_task_ids(done.aside[keys.task], name)))
    if keys.time in done.aside:
        columns["time"] = spread(f"The entry {keys.time!r}", to_array(done.aside[keys.time]))
    return columns


def _has_label(labels: np.ndarray, layout: Layout, ignore_index: int | None) -> np.ndarray:
    ignored = is_ignored(labels, ignore_index)
    if not layout.multilabel:
        return ~ignored
    if (ignored.any(-1) != ignored.all(-1)).any():
        raise ValueError(
            "Some rows have ignore_index for only some of their labels. Mark all of a row's "
            "labels to leave it out, or fill the gaps with 0 or 1."
        )
    return ~ignored.all(-1)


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
