"""Stack the models' raw outputs for `SHMHead`, with the same class in each one's column."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ...head import infer_kind
from ..layout import Layout
from ..models.pool import Pool
from ..schema import Schema


def count_classes(outputs: dict[str, Any], layout: Layout) -> int | None:
    """How many classes the modules and functions score. None if there are only other models."""
    widths = {name: out.shape[1] for name, out in outputs.items() if isinstance(out, Tensor)}
    counts = {width if layout.multilabel else max(width, 2) for width in widths.values()}
    if len(counts) > 1:
        raise ValueError(
            f"The models score different numbers of classes: {widths}. Wrap a model in a function "
            "that gives a column for every class, with -inf for those that it does not know."
        )
    return counts.pop() if counts else None


def settle(pool: Pool, outputs: dict[str, Any], labels: Tensor, schema: Schema) -> Schema:
    """Add what `stack` needs to know to a schema that has its classes."""
    widths = {name: out.shape[1] for name, out in outputs.items() if isinstance(out, Tensor)}
    columns = max(widths.values(), default=len(schema.classes))
    kinds, orders = [], {}
    for name, model in pool.models.items():
        kind = pool.output_kinds.get(name) or model.kind()
        if kind is None and widths[name] < columns:  # it takes the kind to make a second column
            kind = infer_kind(outputs[name][:, 0], labels == 1)
        kinds.append(kind)
        names = model.class_names() if name in widths else []
        if names != schema.classes and set(names) == set(schema.classes):
            orders[name] = [names.index(label) for label in schema.classes]
    return replace(schema, columns=columns, kinds=kinds, orders=orders)


def stack(pool: Pool, outputs: dict[str, Any], schema: Schema, like: Tensor) -> Tensor:
    """(rows, models, columns), or (rows, models) for two classes that have one column. `like`
    tells the device, and the dtype if no output does."""
    dtype = torch.float32
    for tensor in [out for out in outputs.values() if isinstance(out, Tensor)] or [like]:
        dtype = torch.promote_types(dtype, tensor.dtype)
    tables = []
    for (name, model), kind in zip(pool.models.items(), schema.kinds, strict=True):
        if name not in outputs:
            continue
        table = model.table(outputs[name], [] if schema.layout.multilabel else schema.classes)
        table = table.to(like.device, dtype)
        table = table[:, schema.orders[name]] if name in schema.orders else table
        if table.shape[1] == 1 and schema.columns == 2 and not schema.layout.multilabel:
            table = _two_columns(table, kind)
        if table.shape[1] != schema.columns:
            raise ValueError(
                f"Base model {name!r} returned {table.shape[1]} columns, where the fit has "
                f"{schema.columns}. Every model must score the same classes, and x must be a "
                "batch: for one row, pass x[None]."
            )
        tables.append(table)
    stacked = torch.stack(tables, 1)
    return stacked.squeeze(-1) if schema.columns == 1 else stacked


def _two_columns(second: Tensor, kind: str) -> Tensor:
    """Outputs for the second of two classes, with the first's before them."""
    if kind == "probability":
        return torch.cat([1 - second, second], 1)
    if kind == "log_probability":
        return torch.cat([(-second.expm1()).log(), second], 1)
    if kind == "logit":
        return logsigmoid(torch.cat([-second, second], 1))
    return torch.cat([-second, second], 1) / 2
