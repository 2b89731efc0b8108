"""Run the base models. Each kind has an `Adapter`, and the `Pool` runs them all."""

from typing import Any

from torch import nn

from .adapter import Adapter
from .hugging_face import Tokenizer, TransformersModel
from .scikit_learn import Estimator
from .torch_module import TorchModule


def adapt(name: str, model: Any) -> Adapter:
    if not callable(model):
        return Estimator(name, model)
    if hasattr(model, "tokenize") and hasattr(model, "pad"):
        return Tokenizer(name, model)
    if isinstance(getattr(getattr(model, "config", None), "id2label", None), dict):
        return TransformersModel(name, model)
    return TorchModule(name, model) if isinstance(model, nn.Module) else Adapter(name, model)
