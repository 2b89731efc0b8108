"""Pictures of a fitted head. They need matplotlib: install the `plot` extra."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from .explanation import Explanation
from .layer import Solution, SupportingHyperplaneLayer

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        "shm_torch.plotting needs matplotlib. Run `pip install matplotlib`."
    ) from error

__all__ = ["plot_supporting_hyperplanes", "plot_trust_map", "plot_weights_over_time"]


def _array(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        return values.detach().cpu().double().numpy()
    return np.asarray(values, dtype=float)


def _palette(count: int) -> np.ndarray:
    if count > 10:
        return plt.get_cmap("turbo")(np.linspace(0, 1, count))
    return plt.get_cmap("tab10")(np.arange(count))


def plot_supporting_hyperplanes(
    head: SupportingHyperplaneLayer | Solution, x: Any, y: Any, labels: Any, ax: Axes | None = None
) -> Axes:
    """The paper's figure 3: the training rows in the plane of two base outputs, with a piece of
    its own supporting hyperplane through each support row on the margin."""
    solution = head if isinstance(head, Solution) else head.solution
    points, alpha = _array(y), _array(solution.alpha)
    if alpha.ndim != 1 or points.shape != (len(alpha), 2):
        raise ValueError(
            f"This plot needs the training rows of one task with two base outputs, but y has "
            f"shape {points.shape} and the fit's alpha {alpha.shape}."
        )
    normal, offset = map(_array, solution.supporting_planes(x, labels))
    on_margin = (alpha > 0) & (np.abs((normal * points).sum(1) + offset) < 1e-3)
    positive, reach = _array(labels) > 0, 0.15 * np.ptp(points, axis=0).max()

    ax = ax or plt.subplots()[1]
    for rows, colour, name in [
        (~positive, "tab:blue", "class -1"),
        (positive, "tab:red", "class +1"),
    ]:
        ax.scatter(points[rows, 0], points[rows, 1], color=colour, s=24, label=name)
        for point, (a, b) in zip(points[rows & on_margin], normal[rows & on_margin], strict=True):
            along = reach * np.array([-b, a]) / (np.hypot(a, b) or 1)
            ax.plot(*np.stack([point - along, point + along], 1), color=colour, linewidth=1.2)
    ax.scatter(
        points[on_margin, 0],
        points[on_margin, 1],
        s=110,
        facecolors="none",
        edgecolors="black",
        label="on the margin",
    )
    ax.set(xlabel="base output $y_1$", ylabel="base output $y_2$", aspect="equal")
    ax.legend()
    return ax


def _trust(weights: np.ndarray, contributions: np.ndarray) -> np.ndarray:
    """(N, Z). A weight alone would favour a timid model, whose small outputs need a large one."""
    if weights.ndim == 2:
        weights, contributions = weights[:, None], contributions[:, None]
    known = weights != 0
    outputs = contributions / np.where(known, weights, 1)
    slopes = weights.mean(1)
    if weights.shape[1] > 1:  # among classes, only differences count
        outputs = outputs - outputs.mean(1, keepdims=True)
        spread = np.square(outputs).sum(1)
        np.divide((contributions * outputs).sum(1), spread, out=slopes, where=spread > 1e-12)
    return slopes * np.sqrt(np.square(outputs).sum((0, 1)) / known.sum((0, 1)).clip(1))


def plot_trust_map(explanation: Explanation, coordinates: Any, ax: Axes | None = None) -> Axes:
    """Colour each sample, and the space around it, by the base model that is trusted most: the one
    whose weight, times the usual size of its outputs, is largest.

    `explanation` comes from any `explain` method. `coordinates` (N, 2) place its samples: two
    columns of x, or a projection.
    """
    weights, points = _array(explanation.weights), _array(coordinates)
    if weights.ndim not in (2, 3) or points.shape != (len(weights), 2):
        raise ValueError(
            f"coordinates must have shape (N, 2) for one task's N samples, but have {points.shape} "
            f"for weights of shape {weights.shape}. Pick two columns, or project x."
        )
    trusted, count = _trust(weights, _array(explanation.contributions)).argmax(1), weights.shape[-1]
    palette = _palette(count)

    span = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
    low, high = points.min(0) - 0.04 * span, points.max(0) + 0.04 * span
    pixels = np.stack(np.meshgrid(*np.linspace(low, high, 400).T), -1)
    distance, nearest = KDTree(points / span).query(pixels / span)
    image = palette[trusted[nearest]]
    image[..., 3] = 0.25 * (distance < 0.08)  # far from all samples, claim nothing

    ax = ax or plt.subplots()[1]
    ax.imshow(image, extent=(low[0], high[0], low[1], high[1]), origin="lower", aspect="auto")
    for index, name in enumerate(explanation.names):
        across, up = points[trusted == index].T
        ax.scatter(across, up, color=palette[index], s=8, label=name)
    ax.legend(title="Most trusted", loc="upper left", bbox_to_anchor=(1.01, 1), markerscale=2)
    return ax


def plot_weights_over_time(
    explanations: Explanation | Sequence[Explanation], time: Any, ax: Axes | None = None
) -> Axes:
    """A line for each base model: its mean weight over the rows of each time, and over any classes
    or quantiles. A model that never has a weight is left out.

    `explanations` come from any `explain` method, such as one for each period of a stream. `time`
    holds numbers or dates: one for each explanation, or one for each of their rows.
    """
    parts = [explanations] if isinstance(explanations, Explanation) else list(explanations)
    if not parts or any(list(part.names) != list(parts[0].names) for part in parts):
        raise ValueError("Pass at least one explanation, and all of the same base models.")
    names = parts[0].names
    blocks = [_array(p.weights).reshape(len(p.weights), -1, len(names)).mean(1) for p in parts]
    weights, times = (
        np.concatenate(blocks),
        np.asarray(time.cpu() if torch.is_tensor(time) else time),
    )
    if times.shape == (len(parts),):
        times = times.repeat(list(map(len, blocks)))
    if times.shape != (len(weights),):
        raise ValueError(
            f"time must have an entry for each of the {len(parts)} explanations, or for each of "
            f"their {len(weights)} rows, but has shape {times.shape}."
        )
    moments, moment, counts = np.unique(times, return_inverse=True, return_counts=True)

    ax = ax or plt.subplots()[1]
    for name, own, colour in zip(names, weights.T, _palette(len(names)), strict=True):
        if own.any():
            ax.plot(moments, np.bincount(moment, own) / counts, ".-", color=colour, label=name)
    ax.set(ylabel="weight")
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax
