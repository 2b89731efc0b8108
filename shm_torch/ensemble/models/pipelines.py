"""The pipelines of `transformers` that classify texts, images or audio."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..freezing import evaluating
from ..inputs import entries
from .adapter import FEW_ROWS, Adapter, Target
from .hugging_face import lock_of, names_in, pads_safely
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
        with self._turn():
            if self._is_zero_shot():
                return self._ask(rows, options, target)
            # A pipeline's own results are cut, sorted, and under names that need not be unique.
            heard: list[Any] = []
            gives_values = target == "values" and not self.legacy
            stop_listening = listen(self.model.model, heard)
            try:
                results = self.model(
                    rows, top_k=len(self.class_names()) if gives_values else 1, **options
                )
            finally:
                stop_listening()
        logits = torch.cat(heard)
        if not gives_values:
            return logits
        # Whatever its activation is, it keeps the order of the logits.
        scores = torch.from_numpy(
            np.array([[e["score"] for e in row] for row in results], np.float32)
        )
        return scores.gather(1, logits.cpu().argsort(1, descending=True).argsort(1))

    def run(self, x: Any) -> Any:
        with self._turn():
            return super().run(x)

    def reads(self, x: dict[str, Any]) -> list[str] | None:
        if self._class_name() is None:
            return super().reads(x)
        medium = self._medium()
        return entries.text_keys(x) if medium == "text" else entries.media_keys(x, medium)

    def class_names(self) -> list[Any]:
        if not self._is_zero_shot():
            return names_in(self.model.model.config)
        return list(self._built_with().get("candidate_labels") or self.asked)

    def kind(self) -> str:
        return "probability" if self._is_zero_shot() else "logit"

    @contextmanager
    def _turn(self) -> Iterator[None]:
        tokenizer = self.model.tokenizer
        with (
            nullcontext() if tokenizer is None else lock_of(tokenizer),
            evaluating(self.model.model),
        ):
            yield

    def _built_with(self) -> dict[str, Any]:
        """No public attribute holds the options that a pipeline was built with."""
        size = getattr(self.model, "_batch_size", None)
        return {**getattr(self.model, "_preprocess_params", {}), "batch_size": size}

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
        medium, own = self._medium(), self._built_with()
        rows = entries.texts(x) if medium == "text" else entries.media(x, medium)
        is_safe = medium == "image" or (
            medium == "text" and pads_safely(self.model.tokenizer, self.model.model)
        )
        options: dict[str, Any] = {"batch_size": own["batch_size"] or len(rows) if is_safe else 1}
        if medium != "text" or self._is_zero_shot():
            return rows, options
        pair = entries.TEXT, entries.SECOND_TEXT
        rows = [row if isinstance(row, str) else dict(zip(pair, row, strict=True)) for row in rows]
        return rows, options | {"truncation": self.legacy or own.get("truncation", True)}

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
