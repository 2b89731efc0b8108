"""The ensemble under `SHMHead`, for classes and labels."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...head import KINDS
from ..classes import labels as labelling
from ..classes import order, scores
from ..gate import plan as gate
from ..inputs.batches import LabelledBatch, to_array
from ..layout import Layout, find_layout, is_ignored
from ..models.pool import Pass
from ..rows import CollectedRows, Request
from .tuned import TunedCombiner


class AutoCombiner(TunedCombiner):
    NAME, KINDS = "auto", KINDS
    OPTIONS = ("allow_missing", "max_models")

    def find_layout(self, batch: LabelledBatch, done: Pass, request: Request) -> Layout:
        labels, token_shapes = to_array(batch.labels), gate.token_shapes(batch.x)
        gaps = is_ignored(labels, request.ignore_index)
        if labels.ndim == 2 and (gaps.any(1) & ~gaps.all(1)).any():  # padding, as tokens have
            token_shapes.append(labels.shape)
        shapes = {n: tuple(out.shape) for n, out in done.outputs.items() if isinstance(out, Tensor)}
        for name, shape in shapes.items():
            is_matched = name in self.pool.class_columns or request.classes is not None
            if is_matched and len(shape) == labels.ndim == 2 and labels.shape[1] > 1:
                shapes[name] = labels.shape  # the labels' columns will be picked from its own
        return find_layout(labels.shape, shapes, token_shapes, batch.x)

    def settle(self, rows: CollectedRows, request: Request) -> Tensor:
        layout, offers = self.schema.layout, order.find_offers(self.pool, rows.outputs, rows.labels)
        if layout.multilabel:
            classes, encoded = labelling.encode_multilabel(rows.labels, request.classes)
        else:
            by_index = layout.position_dims > 0
            classes, encoded = labelling.encode_classes(
                rows.labels, offers, request.classes, by_index
            )
        schema = replace(self.schema, classes=classes)
        schema = order.order_columns(schema, offers, rows.outputs, encoded)
        targets = torch.from_numpy(encoded).to(rows.device)
        self.schema = scores.settle(self.pool, rows.outputs, targets, schema)
        return targets

    def encode(self, labels: np.ndarray) -> Tensor:
        if self.schema.layout.multilabel:
            return torch.from_numpy(labels.astype(np.float32))
        return torch.from_numpy(labelling.class_indices(labels, self.schema.classes))

    def interval(self, x: Any, coverage: float) -> tuple[Tensor, ...]:
        raise ValueError("Classes have no intervals. Call predict_set() for the plausible ones.")

    def label_set(self, x: Any, coverage: float) -> Tensor:
        inputs = self.head_inputs(x)
        return self.restore(inputs.through(self.head.predict_set, coverage=coverage), inputs)

    def choose(self, scores: Tensor) -> Tensor:
        """The index of each predicted class; 0 or 1 for each of several labels."""
        layout = self.schema.layout
        if layout.multilabel or (layout.bare and self.schema.columns == 1):
            return (scores > 0).long()
        if self.schema.columns == 1:
            return (scores.squeeze(layout.class_axis) > 0).long()
        return scores.argmax(layout.class_axis)

    def labels(self, chosen: Tensor) -> Any:
        is_multilabel = self.schema.layout.multilabel
        return chosen if is_multilabel else labelling.labels_at(chosen, self.schema.classes)
