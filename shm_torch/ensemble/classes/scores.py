"""Stack the models' raw outputs, with the same class in each one's column."""

from collections import Counter
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ...head import infer_kind
from ..models import Adapter
from ..models.named_outputs import as_table, is_named, is_silent
from ..models.pool import Pool
from ..schema import Schema

RULED_OUT = -1e4  # the logit of a class that a model does not know; -inf would spoil gradients
_WIDE_INTEGERS = (torch.int32, torch.int64, torch.uint32, torch.uint64)  # float32 rounds these


def settle(pool: Pool, outputs: dict[str, Any], labels: Tensor, schema: Schema) -> Schema:
    """Add what `stack` needs to know to a schema that has its classes and orders."""
    widths = {name: out.shape[1] for name, out in outputs.items() if isinstance(out, Tensor)}
    columns = 1 if set(widths.values()) == {1} and not schema.orders else len(schema.classes)
    kinds = []
    for name, model in pool.models.items():
        kind = pool.output_kinds.get(name) or model.kind()
        if name not in outputs:
            kind = kind or "logit"
        elif is_named(outputs[name]):
            kind = "probability"
        elif kind is None and widths[name] == 1 < columns and labels.ndim == 1:
            targets = None if name in schema.orders else labels == 1
            kind = _infer_kind(
                outputs[name][:, 0], targets
            )  # it takes that to make a second column
        elif kind is None and name in schema.orders:  # and to merge columns
            kind = _infer_kind(outputs[name].detach(), None)
        kinds.append(kind)
    return replace(schema, columns=columns, kinds=kinds)


def stack(
    pool: Pool, outputs: dict[str, Any], schema: Schema, like: Tensor, names: list[str]
) -> Tensor:
    """(rows, names, columns), or (rows, names) if there is one column. A model without an output
    gets NaN. `like` tells the device, and the dtype if no output does."""
    dtype = torch.float32
    for tensor in [out for out in outputs.values() if isinstance(out, Tensor)] or [like]:
        is_wide = tensor.dtype in _WIDE_INTEGERS and not (schema.legacy or schema.classes)
        dtype = torch.promote_types(dtype, torch.float64 if is_wide else tensor.dtype)
    kinds = dict(zip(schema.names or pool.models, schema.kinds, strict=True))
    rows = next(iter(outputs.values())).shape[0]
    tables, rivals = [], bool(schema.classes) and not schema.layout.multilabel
    for name in names:
        if name not in outputs or is_silent(outputs[name]):
            shape = rows, schema.columns
            tables.append(torch.full(shape, torch.nan, dtype=dtype, device=like.device))
            continue
        table = own_table(pool, name, outputs[name], schema).to(like.device).to(dtype)
        if table.shape[1] == 1 and schema.columns == 2 and rivals:
            table = _two_columns(table, kinds[name])
        elif table.shape[1] == 1 and not (schema.classes or schema.layout.multilabel):
            table = table.expand(-1, schema.columns)  # a point stands for each quantile
        if name in schema.orders:
            table = in_order(table, schema.orders[name], kinds[name], rivals)
        if table.shape[1] != schema.columns:
            raise ValueError(
                f"Base model {name!r} returned {table.shape[1]} columns, where the fit has "
                f"{schema.columns}. Every model must score the same classes or targets, and x must "
                "be a batch: for one row, pass x[None]."
            )
        tables.append(table)
    stacked = torch.stack(tables, 1)
    return stacked.squeeze(-1) if schema.columns == 1 else stacked


def own_names(model: Adapter, output: Any) -> list[Any]:
    """The model's names for its columns. Named outputs have those that class_columns lists."""
    return list(model.asked) if is_named(output) else model.class_names()


def own_table(pool: Pool, name: str, output: Any, schema: Schema) -> Tensor:
    """An output as (rows, columns), with the columns that its order refers to."""
    if isinstance(output, Tensor):
        return output
    model, rivals = pool.models[name], not schema.layout.multilabel
    classes = own_names(model, output) if name in schema.orders else schema.classes
    if not is_named(output):
        return model.table(output, classes if rivals else [])
    table = torch.from_numpy(as_table(name, output, classes, rivals, pool.allow_missing))
    return table[:, 1:] if rivals and len(classes) == 2 else table


def in_order(table: Tensor, order: list[list[int]], kind: str | None, rivals: bool) -> Tensor:
    """A column for each class. Rival classes add up their columns' probabilities, and split that
    of a column which they share. A label takes the highest of its columns."""
    table = _two_columns(table, kind) if table.shape[1] == 1 and rivals else table
    uses = Counter([column for columns in order for column in columns])
    if max(uses) >= table.shape[1]:
        raise ValueError(f"A model gives {table.shape[1]} columns, fewer than it did in the fit.")
    most = max(map(len, order))
    if most == 1 and len(order) == len(uses) == table.shape[1]:
        return table[:, [columns[0] for columns in order]]

    index = [columns + [0] * (most - len(columns)) for columns in order]
    parts = [[1 / uses[c] for c in columns] + [0.0] * (most - len(columns)) for columns in order]
    shares = torch.tensor(parts, dtype=table.dtype, device=table.device)
    picked = table[:, torch.tensor(index, device=table.device)]  # (rows, classes, most)
    if kind == "score":
        return picked.where(shares > 0, table.amin(1)[:, None, None] - 1).amax(2)
    if not rivals:
        return picked.masked_fill(shares == 0, 0 if kind == "probability" else RULED_OUT).amax(2)
    if kind == "probability":
        summed = ((picked + 1e-30) * shares).sum(2)
        return summed / summed.sum(1, keepdim=True)
    logs = (picked + shares.clamp_min(1e-30).log()).masked_fill(shares == 0, RULED_OUT)
    return logs.clamp_min(RULED_OUT).logsumexp(2).log_softmax(1)


def _infer_kind(output: Tensor, targets: Tensor | None) -> str:
    """From the rows that the model has answered."""
    answered = ~output.isnan().reshape(len(output), -1).any(1)
    if not answered.any():
        return "logit"
    return infer_kind(output[answered], None if targets is None else targets[answered])


def _two_columns(second: Tensor, kind: str | None) -> Tensor:
    """Outputs for the second of two classes, with the first's before them."""
    if kind == "probability":
        return torch.cat([1 - second, second], 1)
    if kind == "log_probability":
        return torch.cat([(-second.expm1()).log(), second], 1)
    if kind == "logit":
        return logsigmoid(torch.cat([-second, second], 1))
    return torch.cat([-second, second], 1) / 2
