"""Run the base models on a batch, and find what is to gate them."""

import time
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ...tracing import in_graph, without_autocast
from ..devices import CPU, seat_of_head, wait_for
from ..inputs import forms
from ..inputs.cutting import rows_to_cut
from ..inputs.forms import Form, Keys, describe
from .adapter import Adapter, Target
from .failures import attempt
from .outputs import FEATURE_NAMES, find_features
from .signature import signature_of
from .tap import Tap

GATE = "gate_features"  # its name among the models' times


@dataclass(frozen=True)
class Pass:
    """One batch's way through the base models. Its tensors are on the head's device."""

    outputs: dict[str, Any]  # a tensor, or an array from a model that names its classes
    failures: dict[str, Exception]  # of the models that were skipped
    x: Any  # what the default gate reads, or what `features` were computed from
    features: Tensor | None  # those of gate_features
    real: Tensor | None  # which of the features' positions are no padding, if their layer tells
    aside: dict[str, Any]  # the batch's task ids and times, unchecked
    prepared: dict[str, Any]  # what each preprocessor made, on the models' device
    device: torch.device
    home: torch.device  # the models' device, where results belong


@dataclass(frozen=True)
class Pool:
    """The base models, with all that it takes to run them."""

    models: dict[str, Adapter]
    preprocess: dict[str, Adapter]
    gate: Tap | Adapter | None  # gate_features
    output_kinds: Mapping[str, str]
    class_columns: Mapping[str, Mapping[Any, list[Any]]]
    keys: Keys
    device: torch.device | None  # None leaves the data where they are
    seat: torch.device | None = None  # the head's device; None before a fit has placed it
    form: Form | None = None  # of an x that the models are known to take
    allow_missing: bool = False
    skips: bool = False  # a model that raises gives no output
    unused: Collection[str] = ()  # the models that do not run

    def run(
        self,
        x: Any,
        target: Target = "class",
        names: Iterable[str] | None = None,
        gate: bool = True,
        seconds: dict[str, float] | None = None,
    ) -> Pass:
        """Run the models in use or those with these `names`, and the `gate` or not. A layer gives
        its features only if its model runs. `seconds` receives the time that each has taken."""
        run = _Run(self, forms.move(x, self.device), target)
        outputs, failures = {}, {}
        for name in self.in_use() if names is None else names:
            try:
                outputs[name] = self._timed(name, seconds, run.model, name, gate)
            except Exception as error:
                if not self.skips or in_graph():
                    raise
                failures[name] = error
        if gate and isinstance(self.gate, Adapter):
            self._timed(GATE, seconds, run.gate, self.gate)

        source = run.x if run.source is None else run.source
        home = self.device or _first_device([run.features, *outputs.values()], source)
        seat = self.seat or seat_of_head(home)
        outputs, source, features, real = forms.move(
            (outputs, source, run.features, run.real), seat
        )
        return Pass(outputs, failures, source, features, real, run.aside, run.prepared, seat, home)

    def in_use(self) -> list[str]:
        return [name for name in self.models if name not in self.unused]

    def unread_keys(self, x: Any) -> list[str]:
        """The entries of a dict that no model takes. Warns if a module seems to miss its mask."""
        x, _ = forms.set_aside(x, self.keys)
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

    def most_rows(self) -> int:
        """In a batch, unless the user says otherwise."""
        adapters = [*self.models.values(), *self.preprocess.values(), self.gate]
        return min(each.most_rows for each in adapters if isinstance(each, Adapter))

    def gate_may_have_gaps(self) -> bool:
        """NaN from x or a function of it is a missing value. From a network it is a fault, unless
        models may be missing."""
        return self.gate is None or type(self.gate) is Adapter or self.allow_missing

    def pads_left(self) -> bool:
        return any(step.pads_left() for step in self.preprocess.values())

    def _timed(self, name: str, seconds: dict[str, float] | None, call: Any, *args: Any) -> Any:
        if seconds is None:
            return call(*args)
        wait_for(self.device)
        start = time.perf_counter()
        result = call(*args)
        wait_for(self.device)
        seconds[name] = time.perf_counter() - start
        return result


class _Run:
    """One batch, and what the models and the gate have made of it so far."""

    def __init__(self, pool: Pool, whole: Any, target: Target) -> None:
        self.pool, self.whole, self.target = pool, whole, target
        self.x, self.aside = forms.set_aside(whole, pool.keys)
        self.proven = pool.form is not None and forms.has_form(whole, pool.form, pool.keys)
        self.prepared: dict[str, Any] = {}
        self.source: Any = None  # the input of the model whose layer gates
        self.features: Tensor | None = None
        self.real: Tensor | None = None
        self._made: list[tuple[Any, Any]] = []  # an encoder that serves twice runs once

    def model(self, name: str, gate: bool) -> Any:
        tap, step = self.pool.gate, self.pool.preprocess.get(name)
        subject = f"The preprocessor of {name!r}"
        pieces = (
            [self.x]
            if step is None
            else self._try(subject, step, step.pieces, self.x, self.pool.models[name].model)
        )
        if not (gate and isinstance(tap, Tap) and tap.model == name):
            return _join([self._scores(name, piece) for piece in pieces])
        with without_autocast(self._device()):
            heard = [tap.hear(self._scores, name, piece) for piece in pieces]
        features = [_features(output, p) for (_, output, _), p in zip(heard, pieces, strict=True)]
        self.source, self.real = self.prepared.get(name, self.x), heard[0][2]
        if step is not None and (step.gives_frames or len(pieces) > 1) and features[0].ndim == 3:
            self.features, self.real = _padded([row for part in features for row in part])
        else:
            self.features = _join(features)
        return _join([scores for scores, _, _ in heard])

    def gate(self, gate: Adapter) -> None:
        self.features = _features(self._make(GATE, gate, self.x), self.x)

    def _scores(self, name: str, x: Any) -> Any:
        model, step = self.pool.models[name], self.pool.preprocess.get(name)
        if step is not None:
            made = self._make(f"The preprocessor of {name!r}", step, self._offer(step, x))
            made = forms.read_prepared(made, self.pool.keys.label)
            x = self.prepared[name] = forms.move(made, self.pool.device)
        scores = self._try(
            f"Base model {name!r}", model, model.scores, self._offer(model, x), self.target
        )
        return _with_rows(scores, x)

    def _make(self, subject: str, step: Adapter, x: Any) -> Any:
        for model, made in self._made if x is self.x else []:
            if model is step.model:
                return made
        gate = self.pool.gate
        if isinstance(gate, Adapter) and gate.model is step.model:
            with without_autocast(self._device()):
                made = self._try(subject, step, step.run, x)
        else:
            made = self._try(subject, step, step.run, x)
        if x is self.x:
            self._made.append((step.model, made))
        return made

    def _offer(self, adapter: Adapter, x: Any) -> Any:
        if not self.aside:
            return x
        return adapter.with_entries(x, self.aside, self.whole if x is self.x else x)

    def _try(self, subject: str, adapter: Adapter, call: Callable[..., Any], *args: Any) -> Any:
        return attempt(subject, adapter, call, *args, proven=self.proven)

    def _device(self) -> torch.device:
        return self.pool.device or _first_device([], self.x)


def _with_rows(scores: Any, x: Any) -> Any:
    """A model that ends in `squeeze()` drops the batch dimension of a single row."""
    if in_graph() and not isinstance(x, Tensor):
        return scores
    rows = x.shape[0] if isinstance(x, Tensor) and x.ndim else rows_to_cut(x)
    is_one = isinstance(rows, int) and rows == 1  # in a graph, it may be a symbol
    lacks_rows = is_one and (not scores.ndim or scores.shape[0] != 1)
    return scores[None] if lacks_rows and (scores.ndim < 2 or forms.tensors(x)) else scores


def _join(parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    if not isinstance(parts[0], Tensor):
        return np.concatenate(parts)
    if parts[0].ndim == 3:  # a result for each frame of clips that differ in length
        return _padded([row for part in parts for row in part])[0]
    return torch.cat(parts)


def _padded(rows: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Sequences as one tensor, and which of its positions are theirs."""
    real = [row.new_ones(len(row), dtype=torch.bool) for row in rows]
    return pad_sequence(rows, batch_first=True), pad_sequence(real, batch_first=True)


def _features(output: Any, x: Any) -> Tensor:
    features = find_features(output)
    if features is not None and features.ndim < 2:
        features = _with_rows(features, x)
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
    return CPU


def _warn_of_lost_mask(reader: Adapter, dropped: list[str], keys: list[str]) -> None:
    name, masks = reader.name, [key for key in dropped if "mask" in str(key)]
    unfilled = [other for other in signature_of(reader.model).names if other not in keys]
    has_mask = any("mask" in str(key) for key in keys)
    if masks and not has_mask and any("mask" in other for other in unfilled):
        warnings.warn(
            f"Base model {name!r} runs without {masks}, as it has no argument of that name. It "
            f"has {unfilled}. Rename the entry, or do so in preprocess={{{name!r}: function}}.",
            stacklevel=2,
        )
