"""The pipelines of `transformers` that classify texts, images or audio."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..inputs import entries
from .adapter import FEW_ROWS, Adapter, Target
from .hugging_face import names_in
from .tap import listen

MEDIA = {  # what each kind of pipeline reads, by the name of its class
    "TextClassificationPipeline": "text",
    "ImageClassificationPipeline": "image",
    "AudioClassificationPipeline": "audio",
    "ZeroShotClassificationPipeline": "text",
    "ZeroShotImageClassificationPipeline": "image",
    "ZeroShotAudioClassificationPipeline": "audio",
}


class Pipeline(Adapter):
    """As a preprocessor or a gate, any pipeline is a plain function."""

    most_rows = FEW_ROWS

    def scores(self, x: Any, target: Target) -> Tensor:
        rows, options = self._call(x)
        self.model.model.eval()
        if self._is_zero_shot():
            return self._ask(rows, options, target)
        # A pipeline's own results are cut, sorted, and under names that need not be unique.
        logits: list[Any] = []
        stop_listening = listen(self.model.model, logits)
        try:
            self.model(rows, top_k=1, **options)
        finally:
            stop_listening()
        return torch.cat(logits)

    def reads(self, x: dict[str, Any]) -> list[str] | None:
        if self._class_name() is None:
            return super().reads(x)
        medium = self._medium()
        return entries.text_keys(x) if medium == "text" else entries.media_keys(x, medium)

    def class_names(self) -> list[Any]:
        if not self._is_zero_shot():
            return names_in(self.model.model.config)
        # No public attribute holds the labels that a pipeline was built with.
        own = getattr(self.model, "_preprocess_params", {}).get("candidate_labels")
        return list(own or self.asked)

    def kind(self) -> str:
        return "probability" if self._is_zero_shot() else "logit"

    def _class_name(self) -> str | None:
        return next((k.__name__ for k in type(self.model).__mro__ if k.__name__ in MEDIA), None)

    def _medium(self) -> str:
        name = self._class_name()
        if name is None:
            raise ValueError(
                f"Base model {self.name!r} is a {type(self.model).__name__}, which gives no score "
                f"for each class of each row. Pass its model, with preprocess={{{self.name!r}: "
                "tokenizer}, or a function that reads its results."
            )
        return MEDIA[name]

    def _is_zero_shot(self) -> bool:
        return (self._class_name() or "").startswith("ZeroShot")

    def _call(self, x: Any) -> tuple[list[Any], dict[str, Any]]:
        """The pipeline's inputs and options. Only rows that can be padded safely share a batch."""
        medium = self._medium()
        if medium != "text":
            rows = entries.media(x, medium)
            return rows, {"batch_size": len(rows) if medium == "image" else 1}
        rows = entries.texts(x)
        options: dict[str, Any] = {"batch_size": len(rows) if self.model.tokenizer.pad_token else 1}
        if self._is_zero_shot():
            return rows, options
        pair = entries.TEXT, entries.SECOND_TEXT
        rows = [row if isinstance(row, str) else dict(zip(pair, row, strict=True)) for row in rows]
        return rows, options | {"truncation": True}

    def _ask(self, rows: list[Any], options: dict[str, Any], target: Target) -> Tensor:
        labels = self.class_names()
        if not labels:
            raise ValueError(
                f"The zero-shot pipeline {self.name!r} does not know what to ask about. Build it "
                "with candidate_labels=[...], or pass text labels in fit(..., classes=[...])."
            )
        if self._medium() == "text":
            results = self.model(rows, labels, multi_label=target == "labels", **options)
            found = [dict(zip(each["labels"], each["scores"], strict=True)) for each in results]
        else:
            results = self.model(rows, candidate_labels=labels)
            found = [{each["label"]: each["score"] for each in row} for row in results]
        table = [[row[label] for label in labels] for row in found]
        return torch.from_numpy(np.array(table, np.float32))
