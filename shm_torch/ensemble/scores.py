"""Stack the models' raw outputs for `SHMHead`, with the same class in each one's column."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..estimator_outputs import choose_method
from ..head import infer_kind
from .base_models import Pool, is_estimator
from .classes import class_names, estimator_scores
from .layout import Layout
from .schema import Schema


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
        kind = pool.output_kinds.get(name)
        if is_estimator(model):
            is_score = choose_method(name, model) == "decision_function"
            kind = kind or ("score" if is_score else "probability")
        elif widths[name] < columns:  # it takes the kind to make a second column
            kind = kind or infer_kind(outputs[name][:, 0], labels == 1)
        kinds.append(kind)
        names = class_names(model)
        if names != schema.classes and set(names) == set(schema.classes):
            orders[name] = [names.index(label) for label in schema.classes]
    return replace(schema, columns=columns, kinds=kinds, orders=orders)


def stack(
    pool: Pool,
    outputs: dict[str, Any],
    schema: Schema,
    features: list[Tensor],
    device: torch.device,
) -> Tensor:
    """(rows, models, columns), or (rows, models) for two classes that have one column."""
    dtype = torch.float32
    for tensor in [out for out in outputs.values() if isinstance(out, Tensor)] or features:
        dtype = torch.promote_types(dtype, tensor.dtype)
    tables = []
    for (name, output), kind in zip(outputs.items(), schema.kinds, strict=True):
        table = _table(name, pool.models[name], output, schema).to(device, dtype)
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


def _table(name: str, model: Any, output: Any, schema: Schema) -> Tensor:
    if isinstance(output, Tensor):
        return output[:, schema.orders[name]] if name in schema.orders else output
    if schema.layout.multilabel:
        return torch.from_numpy(output)
    return estimator_scores(name, model, output, schema.classes)


def _two_columns(second: Tensor, kind: str) -> Tensor:
    """Outputs for the second of two classes, with the first's before them."""
    if kind == "probability":
        return torch.cat([1 - second, second], 1)
    if kind == "log_probability":
        return torch.cat([(-second.expm1()).log(), second], 1)
    if kind == "logit":
        return logsigmoid(torch.cat([-second, second], 1))
    return torch.cat([-second, second], 1) / 2
