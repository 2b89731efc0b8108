"""With a label for each token, see that the labels and all models mean the same tokens."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..tracing import readable
from .inputs import forms
from .inputs.batches import LabelledBatch, to_array
from .layout import SAME_TOKENS
from .models.pool import Pass


def without_padding(batch: LabelledBatch, done: Pass, pads_left: bool) -> LabelledBatch:
    """Labels are padded to the longest of all texts, and outputs to the longest of their batch."""
    lengths = [out.shape[1] for out in done.outputs.values() if out.ndim == 3]
    has_text = any(map(forms.is_text, forms.leaves(batch.x).values()))
    if not (has_text and lengths and batch.labels.ndim > 1):
        return batch
    extra = batch.labels.shape[1] - max(lengths)
    kept = slice(extra, None) if pads_left else slice(max(lengths))
    if extra <= 0 or len(np.unique(np.delete(to_array(batch.labels), kept, 1))) > 1:
        return batch
    weight = batch.weight
    if weight is not None and weight.ndim > 1:
        weight = weight[:, kept]
    return replace(batch, labels=batch.labels[:, kept], weight=weight)


def require_same_tokens(done: Pass) -> None:
    """Tokenizers that split a text differently give it different numbers of tokens."""
    masks = [
        (name, made["attention_mask"])
        for name, made in done.prepared.items()
        if isinstance(made, dict) and isinstance(made.get("attention_mask"), Tensor)
    ]
    for name, mask in masks[1:]:
        first, expected = masks[0]
        if not readable(mask, expected):
            return
        if mask.shape != expected.shape or not torch.equal(mask != 0, expected != 0):
            raise ValueError(
                f"The tokenizers of {first!r} and {name!r} split the texts differently, so a "
                f"position is not the same token for both.{SAME_TOKENS} Wrap each in a function "
                "that gives one output for each word."
            )
