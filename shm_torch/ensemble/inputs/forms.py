"""The forms that x can take, and the walks over them.

Past `read_input`, x is a tensor, a `NumericFrame`, a dict or tuple of such, a list with an object
for each row (strings, say), or an object that only the models understand.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...tracing import in_graph
from ..devices import has_float64
from .frames import (
    NumericFrame,
    arrange_frame,
    in_order,
    is_frame,
    is_series,
    read_column,
    read_frame,
    take_frame_rows,
)

LABELS_KEY, WEIGHTS_KEY, GROUPS_KEY = "labels", "sample_weight", "groups"


@dataclass(frozen=True)
class Form:
    """The form of x in the fit, which settles how later inputs are read."""

    kind: str = "tensor"  # or "dict", "tuple", "frame", "list", "object"
    columns: dict[str, list[str]] = field(default_factory=dict)  # the numeric ones, by frame's path
    depth: int = 0  # of a list: 1 for texts or images, 2 for pairs of texts or for clips
    texts: int = 0  # how many texts each row has, if it has several
    order: dict[str, list[str]] | None = None  # of each frame's columns and each dict's keys
    row_shapes: dict[str, list[int]] | None = None  # of each tensor


class Keys(NamedTuple):
    """The entries of dicts and frames that are no input."""

    label: str
    task: str | None = None
    time: str | None = None

    @property
    def aside(self) -> list[str]:
        """Those that go to the head, and to a model only if it asks for them."""
        return [key for key in (self.task, self.time) if key is not None]


def kind_of(x: Any) -> str:
    if isinstance(x, Tensor):
        return "tensor"
    if isinstance(x, Mapping):
        return "dict"
    if isinstance(x, (tuple, list)):
        return "tuple" if isinstance(x, tuple) else "list"
    return "frame" if isinstance(x, NumericFrame) or is_frame(x) else "object"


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
    if isinstance(x, NumericFrame):
        return len(x.numbers)
    if hasattr(x, "shape"):
        return x.shape[0] if len(x.shape) else None
    return len(x) if hasattr(x, "__len__") and not isinstance(x, (str, bytes)) else None


def depth_of(x: Any) -> int:
    """How many times x can be indexed before a number, a string or another object is reached."""
    if isinstance(x, (tuple, list)):
        return 1 + (depth_of(x[0]) if x else 0)
    return len(x.shape) if isinstance(x, (Tensor, np.ndarray)) else 0


def is_text(x: Any) -> bool:
    """Whether x is a list of strings, or of pairs or lists of them."""
    if not isinstance(x, (tuple, list, np.ndarray)) or not count_rows(x):
        return False
    return isinstance(x[0], str) or is_text(x[0])


def read_first_input(x: Any, rows: int, keys: Keys) -> tuple[Any, Form]:
    """Note the form of an x that has so many rows. Returns it as `read_input(lazy=True)` does."""
    x = read_input(x, Form("tuple" if _holds_several(x, rows) else "object"), keys, lazy=True)
    first = map_leaves(lambda leaf: take_rows(leaf, slice(1)) if _is_lazy(leaf) else leaf, x)
    first = read_input(first, Form(kind_of(x) if isinstance(x, (tuple, list)) else "object"), keys)
    tables = {path: leaf for path, leaf in leaves(first).items() if isinstance(leaf, NumericFrame)}
    columns = {path: table.columns for path, table in tables.items()}
    shapes = {path: list(leaf.shape[1:]) for path, leaf in tensors(first).items() if leaf.ndim}
    return x, Form(kind_of(first), columns, depth_of(x), _texts_in_a_row(x), _order(first), shapes)


def read_input(x: Any, form: Form, keys: Keys, lazy: bool = False) -> Any:
    """x without its labels, and with its numbers as tensors. `lazy` leaves arrays and frames as
    they are, to be read a batch at a time."""
    if isinstance(x, Tensor):
        return x
    if isinstance(x, str):
        raise ValueError("x is a single string. Pass a list of strings, such as [text].")
    dropped = {keys.label, LABELS_KEY, WEIGHTS_KEY, GROUPS_KEY} - {*keys.aside}
    order = form.order or {}

    def read(value: Any, path: str, several: bool) -> Any:
        if isinstance(value, Tensor) or (lazy and _is_lazy(value)):
            return value
        if isinstance(value, Mapping):
            kept = in_order([key for key in value if key not in dropped], order.get(path))
            return {key: read(value[key], f"{path}/{key}", False) for key in kept}
        if isinstance(value, (tuple, list)) and (several or (path and _is_record(value))):
            parts = [read(part, f"{path}/{index}", False) for index, part in enumerate(value)]
            return _tuple_like(value, parts)
        if is_frame(value):
            value = arrange_frame(value, keys.label, order.get(path))
            table = read_frame(value, keys.aside, form.columns.get(path))
            return table.numbers if form.kind == "tensor" and table.all_numeric else table
        if form.kind == "list" and isinstance(value, (tuple, list)):
            return list(value)  # even if this batch's rows happen to be of one size
        if path == f"/{keys.time}":
            return value if isinstance(value, list) else np.asarray(value)  # dates keep their unit
        if path == f"/{keys.task}" and is_series(value):
            value = read_column(value)
        return _read_rows(value)

    return read(x, "", form.kind == "tuple")


def has_form(x: Any, form: Form, keys: Keys) -> bool:
    """Whether an x that has been read is of the fit's kind, with all of its entries."""
    if kind_of(x) != form.kind:
        return False
    if in_graph() or form.kind not in ("dict", "frame"):
        return True
    return set((form.order or {}).get("", ())) <= {*_order(x)[""], *keys.aside}


def set_aside(x: Any, keys: Keys) -> tuple[Any, dict[str, Any]]:
    """A dict or frame without its tasks and times, and those of them that it has."""
    if keys.aside and isinstance(x, NumericFrame):
        rest, columns = x.split(keys.aside)
        found = {key: read_column(column) for key, column in columns.items()}
        return rest, {key: v if key == keys.time else _read_rows(v) for key, v in found.items()}
    if keys.aside and isinstance(x, dict):
        others = {key: value for key, value in x.items() if key not in keys.aside}
        return others, {key: x[key] for key in keys.aside if x.get(key) is not None}
    return x, {}


def read_prepared(x: Any, label_key: str) -> Any:
    """What a preprocessor returned, in which a tuple of tensors means several inputs."""
    return read_input(x, Form("tuple" if _is_record(x) else "object"), Keys(label_key))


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
    return map_leaves(lambda leaf: leaf.numbers if isinstance(leaf, NumericFrame) else leaf, x)


def move(x: Any, device: torch.device | None, dtype: torch.dtype | None = None) -> Any:
    """x on `device`, with its floating-point tensors in `dtype`. None leaves either as it is."""

    def moved(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            wanted = dtype or leaf.dtype if leaf.is_floating_point() else None
            if wanted == torch.float64 and device is not None and not has_float64(device):
                wanted = torch.float32
            # The copy between devices is in the narrower dtype, forwards and backwards, as one
            # of them may have no float64.
            if wanted is not None and leaf.dtype == torch.float64:
                leaf = leaf.to(wanted)
            return leaf.to(device=device).to(dtype=wanted)
        if isinstance(leaf, NumericFrame):
            return replace(leaf, numbers=moved(leaf.numbers))
        if isinstance(leaf, list) and leaf and isinstance(leaf[0], Tensor):
            return [moved(row) for row in leaf]
        return leaf

    return map_leaves(moved, x)


def take_rows(x: Any, rows: slice | np.ndarray) -> Any:
    def taken(leaf: Any) -> Any:
        if isinstance(leaf, NumericFrame):
            return leaf.take(rows)
        if is_frame(leaf):
            return take_frame_rows(leaf, rows)
        if count_rows(leaf) is None:
            return leaf
        if isinstance(leaf, Tensor) and not isinstance(rows, slice):
            return leaf[torch.from_numpy(rows).to(leaf.device)]
        if isinstance(leaf, list) and not isinstance(rows, slice):
            return [leaf[row] for row in rows]
        return leaf.tocsr()[rows] if hasattr(leaf, "tocsr") else leaf[rows]

    return map_leaves(taken, x)


def _order(x: Any, path: str = "") -> dict[str, list[str]]:
    if isinstance(x, NumericFrame):
        return {path: list(map(str, x.frame.columns))}
    found = {path: list(map(str, x))} if isinstance(x, dict) else {}
    if isinstance(x, (dict, tuple)):
        for key, value in x.items() if isinstance(x, dict) else enumerate(x):
            found |= _order(value, f"{path}/{key}")
    return found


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


def _is_lazy(value: Any) -> bool:
    return is_frame(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf")


def _texts_in_a_row(x: Any) -> int:
    """How many, if x is pairs of texts or the like: as a list of rows, or as several inputs."""
    if not isinstance(x, (tuple, list)) or depth_of(x) != 2 or not all(map(is_text, x)):
        return 0
    lengths = {len(x)} if isinstance(x, tuple) else set(map(len, x))
    return lengths.pop() if len(lengths) == 1 else 0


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
