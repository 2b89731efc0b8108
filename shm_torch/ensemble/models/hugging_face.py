"""The models of `transformers`, and its tokenizers, image processors and feature extractors."""

import inspect
import threading
from contextlib import AbstractContextManager
from typing import Any
from weakref import WeakValueDictionary

from torch import nn

from ..inputs import entries
from .adapter import FEW_ROWS, Adapter
from .signature import signature_of
from .torch_module import TorchModule

# These take a mask, but may convolve or pool over the padding, or read the last position.
HEAR_PADDING = {"canine", "convbert", "funnel", "mobilebert", "nystromformer", "xlnet", "yoso"}
_LOCK = threading.Lock()
_locks: WeakValueDictionary[int, Any] = WeakValueDictionary()  # of the tokenizers that are in use


def names_in(config: Any) -> list[Any]:
    """`id2label` in the order of the columns. Its keys may be numbers or text."""
    names = getattr(config, "id2label", None) or {}
    return [names[key] for key in sorted(names, key=int)]


def lock_of(tokenizer: Any) -> AbstractContextManager[Any]:
    """A fast tokenizer holds the padding and truncation of a call, so threads take turns."""
    with _LOCK:
        return _locks.setdefault(id(tokenizer), threading.RLock())


def pads_safely(tokenizer: Any, model: Any) -> bool:
    """Whether padding leaves a text's scores as they are. On the left it moves the positions, a
    model may find the last token by the pad id of its config, and it needs a mask."""
    return (
        tokenizer.padding_side == "right"
        and tokenizer.pad_token_id is not None
        and tokenizer.pad_token_id == getattr(model.config, "pad_token_id", None)
        and "attention_mask" in tokenizer.model_input_names
        and "attention_mask" in signature_of(model).names
        and model.config.model_type not in HEAR_PADDING
    )


class TransformersModel(TorchModule):
    """Whatever names its classes in `config.id2label`."""

    most_rows = FEW_ROWS

    def run(self, x: Any) -> Any:
        return super().run(x) if isinstance(self.model, nn.Module) else Adapter.run(self, x)

    def reads(self, x: dict[str, Any]) -> list[str] | None:
        keys, named = super().reads(x), signature_of(self.model).names
        if keys is None or not hasattr(self.model, "main_input_name"):
            return keys
        return [key for key in keys if key in named] or keys  # its **kwargs are only options

    def class_names(self) -> list[Any]:
        return names_in(self.model.config)


class Tokenizer(Adapter):
    most_rows = FEW_ROWS

    def run(self, x: Any) -> Any:
        texts = entries.texts(x)
        pads = len(texts) > 1 or getattr(self.model, "pad_token", "") is not None
        with lock_of(self.model):
            return self.model(texts, padding=pads, truncation=True, return_tensors="pt")

    def pieces(self, x: Any, model: Any) -> list[Any]:
        labels_texts = type(model).__name__.endswith("ForSequenceClassification")
        if labels_texts and not pads_safely(self.model, model):
            return [[text] for text in entries.texts(x)]
        return [x]

    def reads(self, x: dict[str, Any]) -> list[str]:
        return entries.text_keys(x)

    def pads_left(self) -> bool:
        return getattr(self.model, "padding_side", None) == "left"


class ImageProcessor(Adapter):
    most_rows = FEW_ROWS

    def run(self, x: Any) -> Any:
        return self.model(entries.media(x, "image"), return_tensors="pt")

    def reads(self, x: dict[str, Any]) -> list[str]:
        return entries.media_keys(x, "image")


class FeatureExtractor(Adapter):
    """For audio: arrays at the extractor's own rate, or dicts of "array" and "sampling_rate"."""

    most_rows, gives_frames = FEW_ROWS, True

    def run(self, x: Any) -> Any:
        clips, rate = entries.media(x, "audio"), self.model.sampling_rate
        rates = {clip.get("sampling_rate", rate) for clip in clips if isinstance(clip, dict)}
        if rates - {rate}:
            raise ValueError(f"It takes audio at {rate} Hz, not at {rates}. Resample the clips.")
        return self.model(list(map(_samples, clips)), sampling_rate=rate, return_tensors="pt")

    def reads(self, x: dict[str, Any]) -> list[str]:
        return entries.media_keys(x, "audio")

    def pieces(self, x: Any, model: Any) -> list[Any]:
        """Many audio models take no mask, and hear padding. So clips of unequal length go one at a
        time, unless the extractor gives all clips a fixed length."""
        clips = entries.media(x, "audio")
        padding = inspect.signature(self.model).parameters.get("padding")
        is_fixed = padding is None or padding.default == "max_length"
        if is_fixed or len({len(_samples(clip)) for clip in clips}) == 1:
            return [clips]
        return [[clip] for clip in clips]


def _samples(clip: Any) -> Any:
    return clip["array"] if isinstance(clip, dict) else clip
