"""Choose the numbers that gate the head, and compute them for a batch."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ...tracing import without_autocast
from ..inputs import forms
from ..models.pool import Pass
from .reduction import choose_grid, summarise

LARGEST_WHOLE = 4096  # an input with up to this many numbers in a row reaches the head whole
CELLS = 256  # a larger one is summarised on a grid of this many: 9 x 9 for a colour image
# With a label for each pixel, every pixel carries a copy of its row's features, so they are few.
LARGEST_WHOLE_FOR_POSITIONS, CELLS_FOR_POSITIONS = 64, 4
_ID_DTYPES = (torch.int32, torch.int64)
_IMAGE_DIMS = 4  # (N, C, H, W) is an image, whatever its dtype and however its size varies


@dataclass(frozen=True)
class Part:
    """Some features of one tensor: a summary of each row, or the channels at each position."""

    path: str
    grid: list[int] = field(default_factory=list)
    rough_axes: list[int] = field(default_factory=list)
    channel_axis: int | None = None  # for positions: 1 or -1, or 0 if there are no channels


@dataclass(frozen=True)
class GatePlan:
    """What the first batch of the fit decided."""

    parts: list[Part] = field(default_factory=list)
    pools_tokens: bool = False  # gate_features gives (N, L, D), which is averaged over L
    mask: str | None = None  # the path of the mask that tells tokens from padding
    marks_padding: bool = False  # that mask is set on the padding, as torch's are
    follows_layer: bool = False  # a mask that the layer itself was given comes first


def token_shapes(x: Any) -> list[tuple[int, ...]]:
    return [tuple(leaf.shape) for leaf in forms.tensors(x).values() if _is_ids(leaf)]


def plan_pooling(done: Pass) -> GatePlan:
    """Features with a vector for each token are to be averaged over the tokens."""
    if done.features is None or done.features.ndim != 3:
        return GatePlan()
    found, shape = forms.tensors(done.x), done.features.shape[:2]
    masks = [path for path in _masks(found) if found[path].shape == shape]
    mask = min(masks, key=lambda path: "attention" not in path, default=None)
    pools = done.real is not None or mask is not None or shape in token_shapes(done.x)
    return GatePlan([], pools, mask, mask is not None and _marks_padding(mask, found[mask]), True)


def plan_default(x: Any, unread: list[str], padded: bool = False) -> list[Part]:
    """The tensors of x that hold measurements, each whole. Not token ids, masks, entries that no
    model reads, or (unless `padded`) sequences under a mask, whose padding says nothing."""
    if isinstance(x, dict):
        x = {key: value for key, value in x.items() if key not in unread}
    found = forms.tensors(x)
    masks = _masks(found)
    masked = [found[path].shape for path in masks if found[path].ndim == 2 and not padded]
    return [
        Part(path, list(_with_columns(leaf).shape[1:]))
        for path, leaf in found.items()
        if _holds_numbers(leaf) and path not in masks
        if leaf.ndim >= _IMAGE_DIMS or leaf.shape[:2] not in masked
    ]


def plan_reduced(done: Pass, unread: list[str], positions: list[int]) -> GatePlan:
    """The "auto" head's gate. `positions` is the shape of a row's labels, if it has many."""
    plan = GatePlan() if positions else plan_pooling(done)
    found = sources(done, plan)
    if done.features is None:
        whole = plan_default(done.x, unread, padded=bool(positions))
    else:
        whole = [Part("", list(_with_columns(found[""]).shape[1:]))]
    if not positions:
        return replace(plan, parts=[_reduced(part, LARGEST_WHOLE, CELLS) for part in whole])

    parts = []
    for part in whole:
        axis = _channel_axis(list(found[part.path].shape[1:]), positions)
        if axis is None:
            parts.append(_reduced(part, LARGEST_WHOLE_FOR_POSITIONS, LARGEST_WHOLE_FOR_POSITIONS))
            continue
        parts.append(Part(part.path, channel_axis=axis))
        if done.features is None and len(positions) > 1:  # a pixel, and the image around it
            parts.append(_reduced(part, 0, CELLS_FOR_POSITIONS))
    return replace(plan, parts=parts)


def describe(plan: GatePlan) -> str:
    """What the default gate reads, in words."""
    names = [f"x{part.path}" + (" (reduced)" if part.rough_axes else "") for part in plan.parts]
    return ", ".join(dict.fromkeys(names))


def varies(part: Part, first_shapes: dict[str, torch.Size], done: Pass) -> bool:
    """Whether a part of x has turned out to be a sequence that is padded anew in each batch."""
    if done.features is not None or part.channel_axis is not None:
        return False
    leaf = forms.tensors(done.x).get(part.path)
    if leaf is None:  # such as a list of images that were of one size only at first
        return True
    return leaf.ndim < _IMAGE_DIMS and leaf.shape[1:] != first_shapes[part.path][1:]


def sources(done: Pass, plan: GatePlan) -> dict[str, Tensor]:
    """The tensors that a plan's paths refer to."""
    if done.features is None:
        return forms.tensors(done.x)
    if not plan.pools_tokens or done.features.ndim != 3:  # stored features are pooled already
        return {"": done.features}
    mask = None if plan.mask is None else forms.tensors(done.x).get(plan.mask)
    is_whole = mask is not None and mask.shape[0] == done.features.shape[0]  # not of one piece
    if done.real is not None and (plan.follows_layer or (mask is not None and not is_whole)):
        real = done.real.unsqueeze(-1)
    elif mask is not None:
        real = (mask == 0 if plan.marks_padding else mask != 0).unsqueeze(-1)
    else:
        return {"": done.features.mean(1)}
    return {"": done.features.where(real, 0).sum(1) / real.sum(1).clamp_min(1)}


def find(found: dict[str, Tensor], part: Part, x: Any) -> Tensor:
    leaf = found.get(part.path)
    if leaf is None or not _suits(part, _with_columns(leaf)):
        rows = f", with rows like {tuple(part.grid)}" if part.grid and not part.rough_axes else ""
        where = f" at x{part.path}" if part.path else ""
        given = forms.describe(x if leaf is None else leaf)
        raise ValueError(
            f"The gate was fitted on a tensor{where}{rows}, but gets "
            f"{given}. Pass a batch of the form that the fit had (for one row, x[None]), or fit "
            "with gate_features of a fixed width."
        )
    return _with_columns(leaf)


def compute(done: Pass, plan: GatePlan, leading: list[int]) -> list[Tensor]:
    """Each part's features, as (N, positions..., m), where `leading` is (N, positions...)."""
    found, features = sources(done, plan), []
    for part in plan.parts:
        leaf = find(found, part, done.x)
        leaf = leaf.to(torch.promote_types(leaf.dtype, torch.float32))
        if part.channel_axis is None:
            with without_autocast(leaf.device):
                values = summarise(leaf, part.grid, part.rough_axes)
            values = values.unflatten(1, [1] * (len(leading) - 1) + [values.shape[1]])
        else:
            values = (
                leaf.movedim(part.channel_axis, -1) if part.channel_axis else leaf.unsqueeze(-1)
            )
        if values.shape[0] != leading[0]:
            raise ValueError(
                f"The gate's features have {values.shape[0]} rows, but the batch has {leading[0]}. "
                "Put the rows first in x, or pass gate_features that do."
            )
        features.append(values.expand(*leading, values.shape[-1]))
    return features


def _suits(part: Part, leaf: Tensor) -> bool:
    """Images and sequences can be resampled to the fit's size. Columns cannot."""
    if part.channel_axis is not None:
        return True
    if leaf.ndim == 2 and not part.rough_axes:
        return [leaf.shape[1]] == part.grid
    return leaf.ndim == len(part.grid) + 1


def _with_columns(leaf: Tensor) -> Tensor:
    return leaf.unsqueeze(1) if leaf.ndim == 1 else leaf


def _holds_numbers(leaf: Tensor) -> bool:
    is_dense = leaf.layout == torch.strided and not leaf.is_nested
    return (
        is_dense and leaf.ndim > 0 and leaf.numel() > 0 and not (leaf.is_complex() or _is_ids(leaf))
    )


def _is_ids(leaf: Tensor) -> bool:
    return leaf.dtype in _ID_DTYPES and leaf.ndim < _IMAGE_DIMS


def _masks(found: dict[str, Tensor]) -> list[str]:
    """The paths that say "mask", and those of 0/1 matrices that match some sequences."""
    masks = []
    for path, leaf in found.items():
        sequences = [
            other.shape[:2]
            for other in found.values()
            if other is not leaf and (other.ndim == 3 or _is_ids(other))
        ]
        if "mask" in path or (leaf.shape in sequences and _is_padding(leaf)):
            masks.append(path)
    return masks


def _is_padding(leaf: Tensor) -> bool:
    """Whether ones mark the tokens of each row, or else the padding that ends it."""
    marked = leaf != 0
    ends_rows = (marked[:, 1:] >= marked[:, :-1]).all() & ~marked[:, 0].any()
    return bool((leaf == marked).all() & (marked.any(1).all() | ends_rows))


def _marks_padding(path: str, mask: Tensor) -> bool:
    """By the names that libraries agree on, or else by the fact that no row is all padding."""
    if "key_padding" in path or (mask.is_floating_point() and bool((mask < 0).any())):
        return True
    if "attention" in path:
        return False
    marked = mask != 0
    has_full, has_empty = bool(marked.all(1).any()), bool((~marked).all(1).any())
    if has_full != has_empty:
        return has_empty
    return ("pad" in path or mask.dtype == torch.bool) and not bool(marked[:, 0].any())


def _reduced(part: Part, largest: int, cells: int) -> Part:
    if math.prod(part.grid) <= largest:
        return part
    grid = choose_grid(part.grid, cells)
    shrunk = [axis for axis, size in enumerate(part.grid, 1) if grid[axis - 1] < size]
    return Part(part.path, grid, shrunk)


def _channel_axis(shape: list[int], positions: list[int]) -> int | None:
    if shape == positions:
        return 0
    for axis in (1, -1) if len(positions) > 1 else (-1, 1):
        if (shape[1:] if axis == 1 else shape[:-1]) == positions:
            return axis
    return None
