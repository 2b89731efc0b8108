"""Bring the caller's data into one shape, and find the tasks that cannot be solved."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import Status
from ..shards import Shards
from ..tracing import in_graph
from .options import Options, as_float64

LARGEST = 1e50  # products of a few such values still fit in float64


def as_tensor(name: str, value: Any, like: Any = None) -> Tensor:
    """`value` as a dense, real tensor on the device of `like`."""
    device = like.device if isinstance(like, Tensor) else None
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value)).to(device)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be a tensor or a numeric array, but is a {type(value).__name__} "
                "that is neither. SHMEnsemble takes dicts, text and text labels, SHMClassifier "
                "takes frames and sparse data, and SHMHead takes x=None."
            ) from error
    if value.is_complex() or value.layout != torch.strided:
        way_out = "torch.view_as_real" if value.is_complex() else ".to_dense()"
        raise ValueError(
            f"{name} must be real and dense, but is {value.dtype}, {value.layout}. Use {way_out}."
        )
    if device is not None and value.device != device:
        raise ValueError(f"{name} is on {value.device}, not {device}. Move it with .to().")
    return value


def result_dtype(*tensors: Tensor) -> torch.dtype:
    dtype = tensors[0].dtype
    for tensor in tensors[1:]:
        dtype = torch.promote_types(dtype, tensor.dtype)
    return dtype if dtype.is_floating_point else torch.get_default_dtype()


def embed(gate: str | nn.Module, x: Tensor, task_dims: int) -> Tensor:
    """Run a gate module on x (tasks..., N, anything...), with all rows as one batch."""
    if isinstance(gate, str):
        return x
    leading = x.shape[: _row_dim(x, task_dims) + 1]
    rows = x.flatten(0, len(leading) - 1)
    # A NaN that entered the module would spoil its gradient for all tasks. It goes round instead.
    finite = rows.isfinite()
    features = gate(rows.masked_fill(~finite, 0))
    if not isinstance(features, Tensor):
        raise ValueError(
            f"The gate module must return a tensor, not a {type(features).__name__}. Wrap it in a "
            "module that picks one, or pass it to SHMEnsemble as gate_features."
        )
    sound = finite[..., None].flatten(1).all(1, keepdim=True)
    return features[..., None].flatten(1).where(sound, torch.nan).unflatten(0, leading)


def _row_dim(x: Tensor, task_dims: int) -> int:
    return max(0, min(task_dims, x.ndim - 2))


def task_shape(rows: int, **shapes: tuple[int, ...]) -> torch.Size:
    """The task dimensions that shapes of the form (tasks..., N) broadcast to."""
    for name, shape in shapes.items():
        if not shape or shape[-1] != rows:
            raise ValueError(
                f"Mismatched shapes: {name} has leading shape {tuple(shape)}, but y has {rows} "
                "rows. Pass x (..., N, m), y (..., N, Z), and labels and weights (..., N). For an "
                "x of images pass a module as the gate; for a y with a column for each class use "
                "SHMHead."
            )
    tasks = [shape[:-1] for shape in shapes.values()]
    try:  # NumPy is many times faster, but knows no symbolic sizes
        return torch.Size((torch if in_graph() else np).broadcast_shapes(*tasks))
    except (RuntimeError, ValueError):
        found = ", ".join(f"{name} {tuple(shape[:-1])}" for name, shape in shapes.items())
        raise ValueError(f"Mismatched shapes: the task dimensions are {found}.") from None


def require_matrix(name: str, value: Tensor) -> None:
    if value.ndim < 2 or value.shape[-1] == 0:
        raise ValueError(
            f"{name} must have shape (..., rows, columns) with a column or more, but has shape "
            f"{tuple(value.shape)}. For one column use {name}[:, None]; for one row, {name}[None]."
        )


def to_signs(labels: Tensor, present: Tensor, shards: Shards) -> tuple[Tensor, Tensor]:
    """Labels as -1/+1 (0 on absent rows), and which tasks have labels of no allowed form."""
    labels = labels.double().where(present, 1)
    zero, minus = labels == 0, labels == -1
    found = shards.any(torch.stack([~(zero | minus | (labels == 1)), zero, minus]).any(-1))
    return (1 - 2 * (zero | minus).double()) * present, found[0] | (found[1] & found[2])


@dataclass(frozen=True)
class Tasks:
    """Inputs with equally many task dimensions, each of size 1 where the tasks share it."""

    x: Tensor  # (..., N, m), after the gate module
    y: Tensor  # (..., N, Z)
    signs: Tensor  # (..., N)
    weight: Tensor  # (..., N)
    C: Tensor  # (...)
    strength: Tensor  # (...)
    status: Tensor  # (...), always of the full shape

    def split(self, dim: int, size: int) -> list["Tasks"]:
        length = self.status.shape[dim]

        def piece(tensor: Tensor, start: int) -> Tensor:
            shared = tensor.shape[dim] == 1
            return tensor if shared else tensor.narrow(dim, start, min(size, length - start))

        return [
            replace(self, **{name: piece(tensor, start) for name, tensor in vars(self).items()})
            for start in range(0, length, size)
        ]


def prepare(
    options: Options, x: Any, y: Any, labels: Any, sample_weight: Any, shards: Shards
) -> Tasks:
    y = as_tensor("y", y, x)
    x, labels = as_tensor("x", x, y), as_tensor("labels", labels, y)
    require_matrix("y", y)
    rows = y.shape[-2]
    weight = (
        y.new_ones(rows) if sample_weight is None else as_tensor("sample_weight", sample_weight, y)
    )
    weight = weight.double()
    C, strength = as_float64(options.C, y), as_float64(options.gate_strength, y)
    if isinstance(options.gate, str):
        require_matrix("x", x)
    x_rows = x.shape[: -1 if isinstance(options.gate, str) else _row_dim(x, y.ndim - 2) + 1]
    shape = task_shape(
        rows,
        x=x_rows,
        y=y.shape[:-1],
        labels=labels.shape,
        sample_weight=weight.shape,
        C=(*C.shape, rows),
        gate_strength=(*strength.shape, rows),
    )
    if shape.numel() == 0 or shards.largest(rows, y.device) == 0:
        raise ValueError(f"There are no rows to fit on: y has shape {tuple(y.shape)}.")

    x = embed(options.gate, x, y.ndim - 2)
    if rows == 0:  # an empty shard takes part through one row of weight 0
        x, y = (nn.functional.pad(t, (0, 0, 0, 1)) for t in (x, y))
        labels, weight = (nn.functional.pad(t, (0, 1)) for t in (labels, weight))

    def aligned(tensor: Tensor, own_dims: int) -> Tensor:
        return tensor[(None,) * (len(shape) + own_dims - tensor.ndim)]

    x, y, labels, weight = aligned(x, 2), aligned(y, 2), aligned(labels, 1), aligned(weight, 1)
    valid_weight = (weight >= 0) & (weight < LARGEST)
    weight = weight.where(valid_weight, 0)
    present = weight > 0
    signs, bad_labels = to_signs(labels, present, shards)
    bad_x = bad_y = torch.zeros(shape, dtype=torch.bool, device=y.device)
    if not _all_usable(x, y):
        (x, bad_x), (y, bad_y) = _scrub(x, present, shape), _scrub(y, present, shape)
    faults = {  # later entries win
        Status.ONE_CLASS: ~(shards.any((signs > 0).any(-1)) & shards.any((signs < 0).any(-1))),
        Status.NO_ROWS: ~shards.any(present.any(-1)),
        Status.BAD_LABELS: bad_labels,
        Status.BAD_Y: shards.any(bad_y),
        Status.BAD_X: shards.any(bad_x),
        Status.BAD_WEIGHTS: shards.any(~valid_weight.all(-1)),
    }
    status = torch.zeros(shape, dtype=torch.long, device=y.device)
    for code, found in faults.items():
        status.masked_fill_(found, code)
    return Tasks(x, y, signs, weight, aligned(C, 0), aligned(strength, 0), status)


def _all_usable(*tensors: Tensor) -> bool:
    """One pass over each tensor, and one host sync."""
    extremes = [extreme.double() for t in tensors for extreme in torch.aminmax(t.detach())]
    return bool(torch.stack(extremes).abs().amax() < LARGEST)


def _scrub(values: Tensor, present: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """Zero the entries that are not usable, and say which tasks have one on a present row."""
    usable = values.double().abs() < LARGEST
    return values.masked_fill(~usable, 0), (~usable.all(-1) & present).any(-1).expand(shape)
