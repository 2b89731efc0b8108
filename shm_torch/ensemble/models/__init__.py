"""Run the base models. Each kind has an `Adapter`, and the `Pool` runs them all."""

import sys
from collections.abc import Sequence
from typing import Any

from torch import fx, nn

from .adapter import Adapter
from .hugging_face import FeatureExtractor, ImageProcessor, Tokenizer, TransformersModel
from .nested import Nested
from .pipelines import Pipeline
from .scikit_learn import Estimator
from .sentences import CrossEncoder, SentenceEncoder
from .torch_module import Exported, TorchModule

# No library is imported here: a model can be of a class only if the user has imported that.
_BY_CLASS: list[tuple[str, str, type[Adapter]]] = [
    ("shm_torch", "SHMEnsemble", Nested),
    ("sentence_transformers", "CrossEncoder", CrossEncoder),
    ("sentence_transformers", "SentenceTransformer", SentenceEncoder),
    ("transformers.pipelines", "Pipeline", Pipeline),
    ("transformers.image_processing_utils", "BaseImageProcessor", ImageProcessor),
    (
        "transformers.feature_extraction_sequence_utils",
        "SequenceFeatureExtractor",
        FeatureExtractor,
    ),
]


def adapt(name: str, model: Any, asked: Sequence[str] = (), legacy: bool = False) -> Adapter:
    if _is_a(model, "transformers.processing_utils", "ProcessorMixin"):
        parts = getattr(model, "image_processor", None), getattr(model, "feature_extractor", None)
        model = parts[0] or parts[1] or model
    return _kind(model)(name, model, asked, legacy)


def _kind(model: Any) -> type[Adapter]:
    for library, name, adapter in _BY_CLASS:
        if _is_a(model, library, name):
            return adapter
    if not callable(model):
        return Estimator
    if hasattr(model, "tokenize") and hasattr(model, "pad"):
        return Tokenizer
    if isinstance(getattr(getattr(model, "config", None), "id2label", None), dict):
        return TransformersModel
    if isinstance(model, fx.GraphModule) and hasattr(model, "_in_spec"):
        return Exported
    return TorchModule if isinstance(model, nn.Module) else Adapter


def _is_a(model: Any, library: str, name: str) -> bool:
    return library in sys.modules and isinstance(model, getattr(sys.modules[library], name, ()))
