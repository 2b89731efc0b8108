"""The models of `sentence-transformers`, which take raw text."""

from typing import Any

import torch
from torch import Tensor, nn

from ...tracing import ordinary
from ..inputs import entries, forms
from .adapter import FEW_ROWS, Adapter, Target
from .hugging_face import names_in


class SentenceEncoder(Adapter):
    """A `SentenceTransformer`, which gives an embedding for each text."""

    most_rows, pretrained = FEW_ROWS, True

    def run(self, x: Any) -> Tensor:
        texts = entries.texts(x)
        if self._learns():
            return self._forward(texts)["sentence_embedding"][:, : self.model.truncate_dim]
        return ordinary(self.model.encode(texts, **self._options(texts)))

    def reads(self, x: dict[str, Any]) -> list[str]:
        return entries.text_keys(x)

    def _learns(self) -> bool:
        """The library's own methods take no gradients, and switch the model to eval mode."""
        parameters = self.model.parameters()
        return torch.is_grad_enabled() and any(each.requires_grad for each in parameters)

    def _forward(self, rows: list[Any]) -> dict[str, Tensor]:
        prompt = self.model.prompts.get(self.model.default_prompt_name)
        features = self.model.preprocess(rows, prompt=prompt)
        return self.model(forms.move(dict(features), self.model.device))

    def _options(self, rows: list[Any]) -> dict[str, Any]:
        return {"batch_size": len(rows), "convert_to_tensor": True, "show_progress_bar": False}


class CrossEncoder(SentenceEncoder):
    """It scores pairs of texts."""

    def run(self, x: Any) -> Tensor:
        return self.scores(x, "class")

    def scores(self, x: Any, target: Target) -> Tensor:
        pairs = entries.texts(x)
        if isinstance(pairs[0], str):
            raise TypeError("a CrossEncoder takes pairs of texts")
        activation = self.model.activation_fn if target == "values" else nn.Identity()
        if self._learns():
            return activation(self._forward(pairs)["scores"]).squeeze(-1)
        return ordinary(self.model.predict(pairs, activation_fn=activation, **self._options(pairs)))

    def class_names(self) -> list[Any]:
        return names_in(self.model.config)

    def kind(self) -> str:
        return "logit"
