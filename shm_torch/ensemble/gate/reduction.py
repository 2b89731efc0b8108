"""Reduce large inputs, such as images, to a few hundred numbers that keep their character.

A summary lays a coarse grid over each row. It holds each cell's mean, which shows layout and
brightness, and its roughness along each axis, which shows the noise and texture that a mean hides.
"""

import math

import torch
from torch import Tensor

NEIGHBOUR_STEP = 3  # roughness looks at every third pair: odd, as enlarged images repeat in twos
LONGEST_AXIS = 2048  # a longer one is first averaged in whole blocks, to keep the matrix small
MOST_COLOURS = 4  # a last axis up to this long is taken for the channels
MOST_CHANNELS = 2048  # those of a feature map are not averaged together, up to this many


def choose_grid(shape: list[int], cells: int) -> list[int]:
    """The finest grid of at most `cells` over a row of this shape, with its channels kept apart."""
    if len(shape) < 3 or shape[-1] <= MOST_COLOURS < shape[-2]:  # no channels, or channels last
        return _even_grid(shape, cells)
    if shape[0] <= MOST_CHANNELS:
        return [shape[0], *_even_grid(shape[1:], cells // shape[0])]
    return _even_grid(shape, cells)


def summarise(rows: Tensor, grid: list[int], rough_axes: list[int]) -> Tensor:
    """(N, cells) means, then as many roughnesses for each of `rough_axes`."""
    parts = [resample(rows, grid)]
    for axis in rough_axes:
        along = rows.movedim(axis, 0)
        steps = along[1::NEIGHBOUR_STEP] - along[:-1:NEIGHBOUR_STEP]
        parts.append(resample(steps.abs().movedim(0, axis), grid))
    return torch.cat([part.flatten(1) for part in parts], 1)


def resample(rows: Tensor, shape: list[int]) -> Tensor:
    """Each row at another shape, by the mean over the area of each new cell."""
    for axis in range(len(shape), 0, -1):
        if rows.shape[axis] != shape[axis - 1]:
            rows = _resample_last(rows.movedim(axis, -1), shape[axis - 1]).movedim(-1, axis)
    return rows


def _even_grid(shape: list[int], cells: int) -> list[int]:
    side = 1
    while side < max(shape) and math.prod(min(size, side + 1) for size in shape) <= cells:
        side += 1
    return [min(size, side) for size in shape]


def _resample_last(values: Tensor, cells: int) -> Tensor:
    if values.shape[-1] > 2 * max(LONGEST_AXIS, cells):
        block = values.shape[-1] // max(LONGEST_AXIS, cells)
        blocks = values.shape[-1] // block
        values = values.narrow(-1, 0, blocks * block).unflatten(-1, (blocks, block)).mean(-1)
    size = values.shape[-1]
    starts = torch.arange(size, dtype=values.dtype, device=values.device)[:, None]
    edges = torch.arange(cells + 1, dtype=values.dtype, device=values.device) * size / cells
    overlap = (torch.minimum(starts + 1, edges[1:]) - torch.maximum(starts, edges[:-1])).relu()
    # As one matrix, since torch 2.6 cannot export a batched product with any number of rows.
    means = values.flatten(0, -2) @ (overlap / overlap.sum(0))
    return means.unflatten(0, values.shape[:-1]).to(values.dtype)
