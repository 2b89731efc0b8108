"""The ensemble as a torch module: what is frozen, where it sits, and what is saved."""

import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..fitted import check_state, device_of
from ..saving import HEADER, read_header, write_header
from ..tracing import inference_mode
from . import batch_norm, freezing, options, state
from .devices import CPU, has_float64, seat_of_head
from .fingerprints import fingerprint, warn_of_others
from .models import adapt
from .models.pool import GATE
from .schema import Schema


class Holder(nn.Module):
    """The base of `SHMEnsemble`, which sets these attributes and then calls `_take_hold`."""

    names: list[str]
    head: options.Head
    base_models: nn.ModuleDict
    preprocess: nn.ModuleDict
    _other_models: dict[str, Any]  # those that are no modules
    _other_preprocess: dict[str, Any]
    gate_features: Any
    class_columns: dict[str, dict[Any, list[Any]]]
    task_key: str | None
    time_key: str | None = None  # pickles of formats 1 to 3 lack these two
    on_failure = "raise"

    def _take_hold(self) -> None:
        self._schema = Schema()
        self._unfrozen: set[str] = set()
        self.base_models.requires_grad_(False)
        self.preprocess.requires_grad_(False)
        if isinstance(self.gate_features, nn.Module) and adapt(GATE, self.gate_features).pretrained:
            self.gate_features.requires_grad_(False)
        self._statistics: list[batch_norm.Statistics] = []
        self._trained = self._learning()  # the paths of modules whose weights may have changed
        self.train()
        self.register_load_state_dict_pre_hook(_load_header)
        self.register_load_state_dict_post_hook(_remember_statistics)

    def unfreeze(self, *names: str | int) -> Self:
        """Let these base modules and their preprocessors, by name or position, train along with
        the rest."""
        for key in names:
            name = self.names[key] if isinstance(key, int) else key
            if name not in self.base_models:
                raise ValueError(
                    f"{name!r} is not among the torch modules {list(self.base_models)}."
                )
            for modules in (self.base_models, self.preprocess):
                if name in modules:
                    freezing.set_mode(modules[name].requires_grad_(True), self.training)
            self._unfrozen.add(name)
        _remember_statistics(self)
        self._trained |= self._learning()
        return self

    def fit_state_dict(self) -> dict[str, Any]:
        """`state_dict` without the weights of the modules that have always been frozen. It loads
        into an ensemble that is built on the same pretrained models."""
        left_out = sorted(self._parts().keys() - self._trained - self._learning())
        prefixes = tuple(f"{path}." for path in left_out)
        saved = self.state_dict()  # changed in place, to keep the modules' versions beside it
        for key in [key for key in saved if key.startswith(prefixes)]:
            del saved[key]
        saved[HEADER] = self._header(left_out=left_out)
        return saved

    # What `nn.Module` lets a subclass override.

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        for module in self.children():
            freezing.set_mode(module, mode)
        self._keep_frozen()
        return self

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        self.head.requires_grad_(requires_grad)  # it remembers this for a later fit
        self._trained |= self._learning()
        super().requires_grad_(requires_grad)._narrow_head()
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every move comes through here. The head cannot follow to a device without float64."""
        if has_float64(fn(torch.empty(0, dtype=torch.float32, device=CPU)).device):
            return super()._apply(fn, recurse)
        for module in self.children():
            if module is not self.head:
                module._apply(fn)
        self._narrow_head()
        return self

    def get_extra_state(self) -> Tensor:
        return self._header()

    def set_extra_state(self, state: Tensor) -> None:
        """Nothing is left to do: `_load_header` reads the header."""

    # The parts.

    def _models(self) -> dict[str, Any]:
        models = {**dict(self.base_models.items()), **self._other_models}
        return {name: models[name] for name in self.names}

    def _device(self) -> torch.device | None:
        """Where the base modules are, or where `.to()` or a fit has put the rest. None if nothing
        has left the CPU and there are no such modules: the data then decide."""
        if torch.compiler.is_compiling():
            return None
        for parameter in self.base_models.parameters():
            if not parameter.is_meta:
                return parameter.device
        devices = chain([device_of(self.head)], (held.device for held in self.parameters()))
        return next((device for device in devices if device.type not in ("cpu", "meta")), None)

    def _parts(self) -> dict[str, nn.Module]:
        """The modules other than the head, by their paths."""
        parts = {f"base_models.{name}": module for name, module in self.base_models.items()}
        parts.update({f"preprocess.{name}": module for name, module in self.preprocess.items()})
        if isinstance(self.gate_features, nn.Module):
            parts[GATE] = self.gate_features
        return parts

    def _others(self) -> dict[str, Any]:
        """What is no module and so is never saved, by like paths."""
        others = {f"base_models.{name}": model for name, model in self._other_models.items()}
        others |= {f"preprocess.{name}": step for name, step in self._other_preprocess.items()}
        if callable(self.gate_features) and not isinstance(self.gate_features, nn.Module):
            others[GATE] = self.gate_features
        return others

    def _learning(self) -> set[str]:
        return {path for path, module in self._parts().items() if freezing.takes_gradients(module)}

    def _frozen(self) -> list[nn.Module]:
        named = chain(self.base_models.items(), self.preprocess.items())
        return [module for name, module in named if name not in self._unfrozen]

    def _keep_frozen(self) -> None:
        freezing.keep_frozen(self._frozen())
        batch_norm.restore(self._statistics)

    def _saved_options(self) -> dict[str, Any]:
        features = self.gate_features
        return {
            "names": self.names,
            "head": options.combiner_for(self.head).NAME,
            "gate_features": "<callable>" if callable(features) else features,
            "preprocess": sorted([*self.preprocess, *self._other_preprocess]),
            "task_key": self.task_key,
            "time_key": self.time_key,
        }

    def _unsaved(self, left_out: Collection[str]) -> dict[str, Any]:
        """All that a state relies on and does not hold, by path."""
        return self._others() | {path: m for path, m in self._parts().items() if path in left_out}

    def _header(self, left_out: Sequence[str] = ()) -> Tensor:
        return write_header(
            self._saved_options() | {"names": self._schema.names or self.names},
            **asdict(self._schema),
            trained=sorted(self._trained | self._learning()),
            left_out=left_out,
            fingerprints={path: fingerprint(m) for path, m in self._unsaved(left_out).items()},
        )

    def _narrow_head(self) -> None:
        """Gradient clipping sends the norm of all gradients to each one's device. Beside models
        that learn on a device without float64, the head's parameters cannot have that dtype."""
        device = self._device()
        if device is not None and not has_float64(device) and self._learning():
            for parameter in self.head.parameters():
                with inference_mode(parameter.is_inference()):
                    parameter.data, parameter.grad = parameter.data.float(), None


def _remember_statistics(ensemble: Holder, *_: Any) -> None:
    """After a fit, a load, or a change of what is frozen."""
    ensemble._statistics = batch_norm.remember(ensemble._frozen())
    ensemble._narrow_head()


def _load_header(ensemble: Holder, saved: dict[str, Tensor], prefix: str, *rest: Any) -> None:
    """Check all of a state before anything is loaded, so that a refused one changes nothing."""
    header = state.own_header(saved, prefix, ensemble._saved_options())
    replaces_fit = check_state(ensemble.head, saved, prefix + "head.")
    left_out, unused = header.get("left_out", ()), header.get("unused", ())
    for path, module in ensemble._parts().items():
        if path in left_out:  # it keeps its own weights
            saved.update(module.state_dict(prefix=f"{prefix}{path}.") | saved)
        state.check_module(module, saved, f"{prefix}{path}.")
    if not replaces_fit:  # such as a load of base weights alone
        return
    schema = Schema.from_json(header or read_header(None, {}))
    state.check_class_columns(ensemble._models(), ensemble.class_columns, schema)
    idle = [f"{group}.{name}" for group in ("base_models", "preprocess") for name in unused]
    if schema.kinds:
        unsaved = {path: m for path, m in ensemble._unsaved(left_out).items() if path not in idle}
        warn_of_others(unsaved, header.get("fingerprints", {}))
        if ensemble.on_failure == "skip" and not schema.allows_missing:
            warnings.warn(
                'This fit was made without on_failure="skip", and cannot do without a model. A '
                "model's error will surface until you fit again.",
                stacklevel=2,
            )
    for path in idle:  # whether the ensemble has them or not, the state may have them or not
        start = f"{prefix}{path}."
        if path in ensemble._parts():
            saved.update(ensemble._parts()[path].state_dict(prefix=start) | saved)
        else:
            for key in [key for key in saved if key.startswith(start)]:
                del saved[key]
    ensemble._schema = schema
    ensemble._trained |= set(header.get("trained", ()))
    device = ensemble._device()
    if device is not None and not rest[0].get("assign_to_params_buffers", False):
        ensemble.head.to(seat_of_head(device))
