"""The models and tokenizers of `transformers`."""

from typing import Any

from torch import nn

from .adapter import Adapter
from .torch_module import TorchModule


class TransformersModel(TorchModule):
    """Whatever names its classes in `config.id2label`."""

    def run(self, x: Any) -> Any:
        return super().run(x) if isinstance(self.model, nn.Module) else Adapter.run(self, x)

    def class_names(self) -> list[Any]:
        names = self.model.config.id2label
        return [names[index] for index in sorted(names)]


class Tokenizer(Adapter):
    def run(self, x: Any) -> Any:
        texts = x if isinstance(x, tuple) else (x,)
        return self.model(*texts, padding=True, truncation=True, return_tensors="pt")
