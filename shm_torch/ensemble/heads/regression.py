"""The ensemble under `SHMRegressionHead`."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..inputs.batches import LabelledBatch, to_array
from ..layout import Layout
from ..models.adapter import Target
from ..models.pool import Pass
from ..rows import CollectedRows, Request
from . import AUTO
from .tuned import TunedCombiner


class RegressionCombiner(TunedCombiner):
    NAME, KINDS = "regression", ()
    OPTIONS = ("allow_missing", "max_models", "loss", "quantiles")

    def target(self, multilabel: bool) -> Target:
        return "values"

    def find_layout(self, batch: LabelledBatch, done: Pass, request: Request) -> Layout:
        """Results have the shape of the targets. Of three or more axes, one holds a position's
        several targets: the last of (N, T, K), as in a forecast, and the second of an image."""
        shape = to_array(batch.labels).shape
        if request.classes is not None:
            raise ValueError(f"A regression has no classes. For classes, use {AUTO}.")
        outputs = {name: tuple(output.shape) for name, output in done.outputs.items()}
        if self.head.quantiles is not None:
            return _layout_of_quantiles(shape, outputs, len(self.head.quantiles))
        for name, own in outputs.items():
            if [n for n in own[1:] if n != 1] != [n for n in shape[1:] if n != 1]:
                raise ValueError(
                    f"Base model {name!r} returned shape {own}, for targets of shape {shape}. Each "
                    f"model must give one value for each target. For their quantiles, pass "
                    f"quantiles=[...]. For class labels, use {AUTO}."
                )
        if len(shape) == 1:
            return Layout(bare=True)
        if len(shape) > 2 and any(len(own) > len(shape) for own in outputs.values()):
            return Layout(len(shape) - 1, 1, bare=True)  # such as (N, H, W) from (N, 1, H, W)
        axis = 1 if len(shape) > 3 else -1
        return Layout(len(shape) - 2, axis, multilabel=shape[axis] > 1)

    def settle(self, rows: CollectedRows, request: Request) -> Tensor:
        columns = rows.labels.shape[1] if self.schema.layout.multilabel else 1
        if self.head.quantiles is not None:  # or 1, if no model has quantiles of its own
            columns = max(output.shape[1] for output in rows.outputs.values())
        kinds = ["prediction"] * len(self.pool.models)
        self.schema = replace(self.schema, kinds=kinds, columns=columns)
        return self.encode(rows.labels).to(rows.device)

    def encode(self, labels: np.ndarray) -> Tensor:
        try:
            if any(isinstance(label, str) for label in labels.flat[:1]):
                raise ValueError("they are text")
            return torch.from_numpy(labels.astype(float) if labels.dtype.kind == "O" else labels)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The targets of a regression must be numbers without gaps, but {error}. For class "
                f"labels, use {AUTO}."
            ) from None

    def probabilities(self, x: Any) -> Tensor:
        raise ValueError("A regression has no probabilities. Call predict() for its values.")

    def interval(self, x: Any, coverage: float) -> tuple[Tensor, ...]:
        inputs = self.head_inputs(x)
        ends = inputs.through(self.head.predict_interval, coverage=coverage)
        return tuple(self.restore(end, inputs) for end in ends)

    def label_set(self, x: Any, coverage: float) -> Tensor:
        raise ValueError("A regression has no classes. Call predict_interval() for its range.")

    def choose(self, scores: Tensor) -> Tensor:
        return scores

    def labels(self, chosen: Tensor) -> Tensor:
        return chosen


def _layout_of_quantiles(
    shape: tuple[int, ...], outputs: dict[str, tuple[int, ...]], levels: int
) -> Layout:
    """Each target is a position of its own, and the levels come last."""
    targets = shape[:1] if shape[1:] == (1,) else shape
    for name, own in outputs.items():
        if own not in (targets, (*targets, 1), (*targets, levels)):
            raise ValueError(
                f"Base model {name!r} returned shape {own}, for targets of shape {shape} and "
                f"{levels} quantiles. Give its quantiles in a last dimension of {levels}, or one "
                "value for each target."
            )
    return Layout(len(targets) - 1, bare=True)
