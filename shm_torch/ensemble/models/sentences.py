"""The models of `sentence-transformers`, which take raw text."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ...tracing import ordinary
from ..freezing import evaluating
from ..inputs import entries, forms
from .adapter import FEW_ROWS, Adapter, Target
from .hugging_face import Tokenizer, lock_of, names_in


class SentenceEncoder(Adapter):
    """A `SentenceTransformer`, which gives an embedding for each text."""

    most_rows, pretrained = FEW_ROWS, True

    def run(self, x: Any) -> Tensor:
        texts = entries.texts(x)
        if self._learns():
            return self._forward(texts)["sentence_embedding"][:, : self.model.truncate_dim]
        with self._turn():
            return ordinary(self.model.encode(texts, **self._options(texts)))

    def reads(self, x: dict[str, Any]) -> list[str]:
        return entries.text_keys(x)

    def _learns(self) -> bool:
        """The library's own methods take no gradients, and switch the model to eval mode."""
        parameters = self.model.parameters()
        return torch.is_grad_enabled() and any(each.requires_grad for each in parameters)

    def _forward(self, rows: list[Any]) -> dict[str, Tensor]:
        prompt = self.model.prompts.get(self.model.default_prompt_name)
        with lock_of(getattr(self.model, "tokenizer", self.model)):
            if hasattr(self.model, "preprocess"):
                features = self.model.preprocess(rows, prompt=prompt)
            else:  # before version 5.4
                features = self.model.tokenize([(prompt or "") + row for row in rows])
                if prompt:
                    features["prompt_length"] = (
                        self.model.tokenize([prompt])["input_ids"].shape[1] - 1
                    )
        return self.model(forms.move(dict(features), self.model.device))

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """For a call of the library's own methods, after which the model has its mode again."""
        with lock_of(getattr(self.model, "tokenizer", self.model)), evaluating(self.model):
            yield

    def _options(self, rows: list[Any]) -> dict[str, Any]:
        return {"batch_size": len(rows), "convert_to_tensor": True, "show_progress_bar": False}


class CrossEncoder(SentenceEncoder):
    """It scores pairs of texts."""

    def run(self, x: Any) -> Tensor:
        return self.scores(x, "class")

    def scores(self, x: Any, target: Target) -> Tensor:
        pairs = entries.texts(x)
        if isinstance(pairs[0], str):
            raise entries.WrongInputError("a CrossEncoder takes pairs of texts")
        activation = self.model.activation_fn if target == "values" else nn.Identity()
        if not hasattr(self.model, "preprocess"):  # before 5.4, `predict` would keep the activation
            encoded = Tokenizer(self.name, self.model.tokenizer).run(pairs)
            logits = self.model.model(**forms.move(dict(encoded), self.model.device)).logits
            return activation(logits).squeeze(-1)
        if self._learns():
            return activation(self._forward(pairs)["scores"]).squeeze(-1)
        with self._turn():
            scores = self.model.predict(pairs, activation_fn=activation, **self._options(pairs))
        return ordinary(scores)

    def class_names(self) -> list[Any]:
        return names_in(self.model.config)

    def kind(self) -> str:
        return "logit"
