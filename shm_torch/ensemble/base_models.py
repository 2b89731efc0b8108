"""Run the base models on a batch, and find what is to gate them."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..estimator_outputs import choose_method, read_multilabel_outputs
from . import calling, inputs
from .inputs import describe
from .outputs import FEATURE_NAMES, SCORE_NAMES, find_features, find_tensor
from .tap import listen

_WRONG_FORM = (TypeError, AttributeError, KeyError, IndexError)


def is_estimator(model: Any) -> bool:
    return not callable(model) and hasattr(model, "predict")


@dataclass(frozen=True)
class Pass:
    """One batch's way through the base models."""

    outputs: dict[str, Any]  # an array from each scikit-learn model, a tensor from each other one
    x: Any  # what the default gate reads, or what `features` were computed from
    features: Tensor | None  # those of gate_features
    device: torch.device


@dataclass(frozen=True)
class Pool:
    """The base models, with all that it takes to run them."""

    models: dict[str, Any]
    preprocess: Mapping[str, Callable[..., Any]]
    gate_features: str | Callable[..., Any] | None
    tap: nn.Module | None  # the layer that gate_features names
    output_kinds: Mapping[str, str]
    label_key: str
    device: torch.device | None  # None leaves the data where they are

    def run(self, x: Any, multilabel: bool = False) -> Pass:
        x = inputs.move(x, self.device)
        given, outputs = {}, {}
        seen: list[Any] = []
        stop_listening = listen(self.tap, seen)
        try:
            for name in self.models:
                given[name] = self._prepare(name, x)
                outputs[name] = self._run_model(name, given[name], multilabel)
        finally:
            stop_listening()

        features = None
        if isinstance(self.gate_features, str):
            if not seen:
                raise ValueError(
                    f"gate_features={self.gate_features!r} names a layer that never ran."
                )
            x, features = given[self.gate_features.partition(".")[0]], _features(seen[-1])
        elif self.gate_features is not None:
            features = _features(_try("gate_features", calling.call, self.gate_features, x))

        device = self.device or _first_device([features, *outputs.values()], x)
        return Pass(
            {name: inputs.move(output, device) for name, output in outputs.items()},
            inputs.move(x, device),
            inputs.move(features, device),
            device,
        )

    def unread_keys(self, x: Any) -> list[str]:
        """The entries of a dict that no model takes. Warns if a module seems to miss its mask."""
        if not isinstance(x, dict):
            return []
        unread = list(x)
        for name, model in self.models.items():
            reader = self.preprocess.get(name, model)
            keys = calling.keywords(reader, x) if callable(reader) else None
            if keys is not None:
                _warn_of_lost_mask(name, reader, [key for key in x if key not in keys], keys)
            unread = [] if keys is None else [key for key in unread if key not in keys]
        return unread

    def _prepare(self, name: str, x: Any) -> Any:
        if name not in self.preprocess:
            return x
        prepared = _try(f"The preprocessor of {name!r}", calling.prepare, self.preprocess[name], x)
        return inputs.move(inputs.read_prepared(prepared, self.label_key), self.device)

    def _run_model(self, name: str, x: Any, multilabel: bool) -> Any:
        model, subject = self.models[name], f"Base model {name!r}"
        if is_estimator(model):
            method = choose_method(name, model)

            def predict(model: Any, x: Any) -> np.ndarray:
                rows = calling.estimator_input(model, x)
                if multilabel:
                    return read_multilabel_outputs(name, model, method, rows)
                return np.asarray(getattr(model, method)(rows))

            return _try(subject, predict, model, x, name)
        output = _try(subject, calling.call, model, x, name)
        scores = find_tensor(output, SCORE_NAMES)
        if scores is None:
            raise ValueError(
                f"{subject} returned {describe(output)}. Wrap it in a module or function that "
                "returns its class scores: a tensor, a tuple that starts with one, or a dict or "
                "object with `logits`."
            )
        return scores


def _try(
    subject: str, call: Callable[[Any, Any], Any], model: Any, x: Any, name: str | None = None
) -> Any:
    """Call the user's code. If that fails, say what it was given, and how to change that."""
    try:
        return call(model, x)
    except Exception as error:
        way_out = "Pass a function of x that accepts this"
        if name is not None:
            way_out = (
                f"If it needs another form, pass preprocess={{{name!r}: function}}, with a "
                "tokenizer or a function that makes its input from x"
            )
        if isinstance(x, Tensor) and callable(model) and calling.needs_several(model):
            way_out = "It takes several inputs: pass a tuple, and batches of ((a, b), labels)"
        advice = f"{subject} failed on {describe(x)}. {way_out}."
        if isinstance(x, Tensor) or not isinstance(error, _WRONG_FORM):
            error.add_note(advice)
            raise
        raise ValueError(f"{advice} The error was {error!r}.") from error


def _features(output: Any) -> Tensor:
    features = find_features(output)
    if features is None or features.ndim == 0:
        raise ValueError(
            f"gate_features gave {describe(output)}. Choose a layer or a function that gives a "
            f"tensor of rows, a tuple that starts with one, or a dict with one of {FEATURE_NAMES}."
        )
    return features


def _first_device(results: list[Any], x: Any) -> torch.device:
    """That of x if it is a tensor, and otherwise where the models put their results."""
    for value in [x, *results, *inputs.tensors(x).values()]:
        if isinstance(value, Tensor):
            return value.device
    return torch.device("cpu")


def _warn_of_lost_mask(name: str, model: Any, dropped: list[str], keys: list[str]) -> None:
    masks = [key for key in dropped if "mask" in str(key)]
    unfilled = [other for other in calling.signature_of(model).names if other not in keys]
    if masks and any("mask" in other for other in unfilled):
        warnings.warn(
            f"Base model {name!r} runs without {masks}, as it has no argument of that name. It "
            f"has {unfilled}. Rename the entry, or do so in preprocess={{{name!r}: function}}.",
            stacklevel=2,
        )
