"""The forms that x can take, and the walks over them.

Past `read_input`, x is a tensor, a `Table`, a dict or tuple of such, a list with an object for
each row (strings, say), or an object that only the models understand.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .frames import Table, is_frame, read_frame

LABELS_KEY, WEIGHTS_KEY, GROUPS_KEY = "labels", "sample_weight", "groups"


@dataclass(frozen=True)
class Form:
    """The form of x in the fit, which settles how later inputs are read."""

    kind: str = "tensor"  # or "dict", "tuple", "frame", "list", "object"
    columns: dict[str, list[str]] = field(default_factory=dict)  # the numeric ones, by frame's path


def kind_of(x: Any) -> str:
    if isinstance(x, Tensor):
        return "tensor"
    if isinstance(x, Mapping):
        return "dict"
    if isinstance(x, (tuple, list)):
        return "tuple" if isinstance(x, tuple) else "list"
    return "frame" if isinstance(x, Table) or is_frame(x) else "object"


def describe(x: Any) -> str:
    if isinstance(x, Tensor):
        return f"a {x.dtype} tensor of shape {tuple(x.shape)}"
    if isinstance(x, Mapping):
        return f"a dict with the keys {list(x)}"
    if isinstance(x, (tuple, list)) and x:
        return f"a {kind_of(x)} of {len(x)} that starts with a {type(x[0]).__name__}"
    return "a frame" if kind_of(x) == "frame" else f"a {type(x).__name__}"


def count_rows(x: Any) -> int | None:
    """None for what has no rows, such as a number or a string."""
    if isinstance(x, Mapping):
        return next((rows for rows in map(count_rows, x.values()) if rows is not None), None)
    if isinstance(x, Table):
        return len(x.numbers)
    if hasattr(x, "shape"):
        return x.shape[0] if len(x.shape) else None
    return len(x) if hasattr(x, "__len__") and not isinstance(x, (str, bytes)) else None


def read_first_input(x: Any, rows: int, label_key: str) -> tuple[Any, Form]:
    """Read an x that has so many rows, and note its form."""
    x = read_input(x, Form("tuple" if _holds_several(x, rows) else "object"), label_key)
    tables = {path: leaf for path, leaf in leaves(x).items() if isinstance(leaf, Table)}
    return x, Form(kind_of(x), {path: table.columns for path, table in tables.items()})


def read_input(x: Any, form: Form, label_key: str) -> Any:
    """x without its labels, and with its numbers as tensors."""
    if isinstance(x, Tensor):
        return x
    if isinstance(x, str):
        raise ValueError("x is a single string. Pass a list of strings, such as [text].")
    dropped = (label_key, LABELS_KEY, WEIGHTS_KEY, GROUPS_KEY)

    def read(value: Any, path: str, several: bool) -> Any:
        if isinstance(value, Tensor):
            return value
        if isinstance(value, Mapping):
            kept = [key for key in value if key not in dropped]
            return {key: read(value[key], f"{path}/{key}", False) for key in kept}
        if isinstance(value, (tuple, list)) and (several or (path and _is_record(value))):
            parts = [read(part, f"{path}/{index}", False) for index, part in enumerate(value)]
            return _tuple_like(value, parts)
        if is_frame(value):
            table = read_frame(value, label_key, form.columns.get(path))
            return table.numbers if form.kind == "tensor" and table.all_numeric else table
        if form.kind == "list" and isinstance(value, (tuple, list)):
            return list(value)  # even if this batch's rows happen to be of one size
        return _read_rows(value)

    return read(x, "", form.kind == "tuple")


def read_prepared(x: Any, label_key: str) -> Any:
    """What a preprocessor returned, in which a tuple of tensors means several inputs."""
    return read_input(x, Form("tuple" if _is_record(x) else "object"), label_key)


def leaves(x: Any, path: str = "") -> dict[str, Any]:
    """What the dicts and tuples of x hold, under paths such as "/image" and "/0"."""
    if not isinstance(x, (dict, tuple)):
        return {path: x}
    found = {}
    for key, value in x.items() if isinstance(x, dict) else enumerate(x):
        found.update(leaves(value, f"{path}/{key}"))
    return found


def tensors(x: Any) -> dict[str, Tensor]:
    """The tensors among the leaves of x. A frame counts as its numbers."""
    found = leaves(as_numbers(x))
    return {path: leaf for path, leaf in found.items() if isinstance(leaf, Tensor)}


def map_leaves(function: Callable[[Any], Any], x: Any) -> Any:
    if isinstance(x, dict):
        return {key: map_leaves(function, value) for key, value in x.items()}
    if isinstance(x, tuple):
        return _tuple_like(x, [map_leaves(function, value) for value in x])
    return function(x)


def as_numbers(x: Any) -> Any:
    return map_leaves(lambda leaf: leaf.numbers if isinstance(leaf, Table) else leaf, x)


def move(x: Any, device: torch.device | None, dtype: torch.dtype | None = None) -> Any:
    """x on `device`, with its floating-point tensors in `dtype`. None leaves either as it is."""

    def moved(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return leaf.to(device=device, dtype=dtype if leaf.is_floating_point() else None)
        if isinstance(leaf, Table):
            return replace(leaf, numbers=moved(leaf.numbers))
        if isinstance(leaf, list) and leaf and isinstance(leaf[0], Tensor):
            return [moved(row) for row in leaf]
        return leaf

    return map_leaves(moved, x)


def take_rows(x: Any, rows: slice | np.ndarray) -> Any:
    def taken(leaf: Any) -> Any:
        if isinstance(leaf, Table):
            return leaf.take(rows)
        if count_rows(leaf) is None:
            return leaf
        if isinstance(leaf, list) and not isinstance(rows, slice):
            return [leaf[row] for row in rows]
        return leaf.tocsr()[rows] if hasattr(leaf, "tocsr") else leaf[rows]

    return map_leaves(taken, x)


def _holds_several(x: Any, rows: int) -> bool:
    """Whether a list or tuple holds several inputs, each with all the rows, or else the rows."""
    if not isinstance(x, (tuple, list)) or not x:
        return False
    if len(x) != rows:
        return any(count_rows(part) == rows for part in x)
    is_matrix = all(isinstance(part, (tuple, list)) and count_rows(part) for part in x) and all(
        not isinstance(part[0], str) for part in x
    )
    return not is_matrix and all(count_rows(part) == rows for part in x)


def _is_record(value: Any) -> bool:
    return isinstance(value, tuple) and any(count_rows(part) is not None for part in value)


def _tuple_like(original: Any, parts: list[Any]) -> tuple[Any, ...]:
    return type(original)(*parts) if hasattr(original, "_fields") else tuple(parts)


def _read_rows(value: Any) -> Any:
    """Arrays and lists of numbers as a tensor, and other sequences as a list."""
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        array = np.array(value)
        if array.dtype.kind in "biuf":
            return torch.from_numpy(array)
        return array.tolist() if array.ndim == 1 else array
    if not isinstance(value, (tuple, list)):
        return value
    if value and isinstance(value[0], (int, float, np.number, tuple, list, np.ndarray, Tensor)):
        try:
            return torch.from_numpy(np.array(value))
        except (TypeError, ValueError, RuntimeError):
            pass  # rows of unequal length, or of words: a preprocessor's work
    return list(value)
