"""Run the base models on a batch, and find what is to gate them."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..inputs import forms
from ..inputs.forms import describe
from .adapter import Adapter
from .outputs import FEATURE_NAMES, find_features
from .signature import signature_of
from .tap import listen

_WRONG_FORM = (TypeError, AttributeError, KeyError, IndexError)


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

    models: dict[str, Adapter]
    preprocess: dict[str, Adapter]
    gate: str | Adapter | None  # gate_features
    tap: nn.Module | None  # the layer that gate_features names
    output_kinds: Mapping[str, str]
    label_key: str
    device: torch.device | None  # None leaves the data where they are

    def run(self, x: Any, multilabel: bool = False) -> Pass:
        x = forms.move(x, self.device)
        given, outputs = {}, {}
        seen: list[Any] = []
        stop_listening = listen(self.tap, seen)
        try:
            for name, model in self.models.items():
                given[name] = self._prepare(name, x)
                subject = f"Base model {name!r}"
                outputs[name] = _try(subject, model, model.scores, given[name], multilabel)
        finally:
            stop_listening()

        features = None
        if isinstance(self.gate, str):
            if not seen:
                raise ValueError(f"gate_features={self.gate!r} names a layer that never ran.")
            x, features = given[self.gate.partition(".")[0]], _features(seen[-1])
        elif self.gate is not None:
            features = _features(_try("gate_features", self.gate, self.gate.run, x))

        device = self.device or _first_device([features, *outputs.values()], x)
        return Pass(
            {name: forms.move(output, device) for name, output in outputs.items()},
            forms.move(x, device),
            forms.move(features, device),
            device,
        )

    def unread_keys(self, x: Any) -> list[str]:
        """The entries of a dict that no model takes. Warns if a module seems to miss its mask."""
        if not isinstance(x, dict):
            return []
        unread = list(x)
        for name, model in self.models.items():
            reader = self.preprocess.get(name, model)
            keys = reader.reads(x)
            if keys is not None:
                _warn_of_lost_mask(reader, [key for key in x if key not in keys], keys)
            unread = [] if keys is None else [key for key in unread if key not in keys]
        return unread

    def _prepare(self, name: str, x: Any) -> Any:
        if name not in self.preprocess:
            return x
        step = self.preprocess[name]
        prepared = _try(f"The preprocessor of {name!r}", step, step.run, x)
        return forms.move(forms.read_prepared(prepared, self.label_key), self.device)


def _try(subject: str, adapter: Adapter, call: Callable[..., Any], x: Any, *more: Any) -> Any:
    """Call the user's code. If that fails, say what it was given, and how to change that."""
    try:
        return call(x, *more)
    except Exception as error:
        way_out = "Pass a function of x that accepts this"
        if subject.startswith("Base model"):
            way_out = (
                f"If it needs another form, pass preprocess={{{adapter.name!r}: function}}, with a "
                "tokenizer or a function that makes its input from x"
            )
        if isinstance(x, Tensor) and len(signature_of(adapter.model).required) > 1:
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
    for value in [x, *results, *forms.tensors(x).values()]:
        if isinstance(value, Tensor):
            return value.device
    return torch.device("cpu")


def _warn_of_lost_mask(reader: Adapter, dropped: list[str], keys: list[str]) -> None:
    name, masks = reader.name, [key for key in dropped if "mask" in str(key)]
    unfilled = [other for other in signature_of(reader.model).names if other not in keys]
    if masks and any("mask" in other for other in unfilled):
        warnings.warn(
            f"Base model {name!r} runs without {masks}, as it has no argument of that name. It "
            f"has {unfilled}. Rename the entry, or do so in preprocess={{{name!r}: function}}.",
            stacklevel=2,
        )
