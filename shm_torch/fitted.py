"""A module whose parameters and buffers take their shapes from a fit."""

import json
from collections.abc import Callable, Iterator, Mapping
from itertools import chain
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .constants import Constants, rebuilt, with_dtypes
from .errors import StateError
from .optimisers import expect_training
from .saving import FORMAT, HEADER, check_format, check_shapes, read_header, write_header
from .tracing import inference_mode, ordinary

_BUFFERS = "fitted."  # what the keys of a fit's buffers start with
_NOT_FACTS = ("format", "options", "buffers", "dtypes", "fitted")  # the header's own entries


class Fit(NamedTuple):
    tensors: dict[str, Tensor]
    facts: dict[str, Any]  # JSON, saved in the header


class FittedModule(nn.Module):
    """Holds a fit, and lets it be saved, loaded, moved, cast and trained like any module's state.

    A subclass names its parameters, defines `_saved_options`, and ends its `fit` with `_store_fit`.
    It reads the result from `_fit_tensors()` and `_fit_facts`. The tensors that are no parameters
    are the `Constants` in `fitted`, and their names may differ from fit to fit.
    None of them is ever an inference tensor, whatever the mode in which they arrive.
    """

    _PARAMETERS: ClassVar[tuple[str, ...]] = ()
    # Tensors that no wrapper may touch: those that differ between ranks, and ids of any size.
    _UNREGISTERED: ClassVar[tuple[str, ...]] = ()
    # Whether the parameters exist before a fit, empty, so that an optimiser built then trains
    # them. That does not suit a module that is used unfitted: they would never get a gradient,
    # which `autograd.grad` and DistributedDataParallel refuse. It has None, and a warning, instead.
    _RESERVE_PARAMETERS: ClassVar[bool] = True

    def __init__(self) -> None:
        super().__init__()
        self._format = FORMAT
        self._requires_grad = True  # for parameters that do not exist yet
        self._place = torch.empty(0, device="cpu")  # follows `.to()` even before a fit
        for name in self._PARAMETERS:
            self.register_parameter(name, None)
        self._clear_fit()

    @property
    def is_fitted(self) -> bool:
        """Whether the module holds a fit, from `fit` or from `load_state_dict`."""
        return self._is_fitted

    # For subclasses.

    def _saved_options(self) -> dict[str, Any]:
        """The options, as JSON, that a module must share with a state to load it."""
        raise NotImplementedError

    def _learns(self, name: str) -> bool:
        """Whether a parameter takes gradients, unless the user has frozen it."""
        return True

    def _exact_tensors(self) -> Iterator[Tensor]:
        """What a cast must not round, because large terms of a fit cancel."""
        return chain(self.parameters(), self.buffers(), self.fitted.held().values())

    def _fit_tensors(self) -> dict[str, Tensor]:
        """The stored fit, with the parameters' current values. These are float64, even where an
        ensemble trains them in float32 beside a device that has nothing wider."""
        return self._whole_fit()[0]

    def _whole_fit(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """`_fit_tensors` and the facts that go with them, even while a thread updates both."""
        constants = self.fitted
        parameters = {name: getattr(self, name).double() for name in self._PARAMETERS}
        return constants.read() | parameters, constants.facts

    @property
    def _fit_facts(self) -> dict[str, Any]:
        return self.fitted.facts

    def _store_constants(self, tensors: Mapping[str, Tensor], facts: Mapping[str, Any]) -> None:
        """Replace all of the fit but its parameters, in one assignment."""
        self.fitted = self._constants(tensors, facts)

    def _constants(self, tensors: Mapping[str, Tensor], facts: Mapping[str, Any]) -> Constants:
        with inference_mode(False):
            copies = {n: _copy(t) for n, t in tensors.items() if n not in self._PARAMETERS}
            constants = Constants(copies, self._UNREGISTERED).train(self.training)
        constants.facts = json.loads(json.dumps(dict(facts)))  # as a load would give them
        return constants

    def _store_fit(self, tensors: Mapping[str, Tensor], facts: Mapping[str, Any]) -> None:
        """Replace the fit with a copy of this one, wholly or not at all."""
        for name in self._PARAMETERS:
            if not isinstance(getattr(self, name), nn.Parameter | None):
                raise ValueError(
                    f"{name} is computed, so a new fit cannot be stored in it. Remove its "
                    "parametrisation or pruning first."
                )
        shapes = self._parameter_shapes()
        with inference_mode(False):
            parameters = {name: _copy(tensors[name]) for name in self._PARAMETERS}
            place = torch.empty(0, device=next(iter(tensors.values())).device)
            rest = {
                "fitted": self._constants(tensors, facts),
                "_place": self._place if place.is_meta else place,
                "_is_fitted": True,
            }
            try:
                self._install(parameters, rest)
            except BaseException:  # an interrupt: finish, so that no mix of two fits remains
                self._install(parameters, rest)
                raise
        if self._parameter_shapes() != shapes:
            expect_training(self, self._PARAMETERS)

    # Storing.

    def _parameter_shapes(self) -> list[tuple[torch.Size, torch.device]]:
        return [(each.shape, each.device) for each in self.parameters(recurse=False)]

    def _install(self, parameters: dict[str, Tensor], attributes: dict[str, Any]) -> None:
        for name, value in parameters.items():
            self._set_parameter(name, value)
        for name, value in attributes.items():
            setattr(self, name, value)

    def _set_parameter(self, name: str, value: Tensor) -> None:
        """Keep the object that an optimiser may hold, unless its state would no longer fit."""
        held = getattr(self, name)
        if held is None:
            trainable = self._requires_grad and self._learns(name)
        elif held.device == value.device and (held.shape == value.shape or held.numel() == 0):
            held.data, held.grad = value, None
            return
        else:
            trainable = held.requires_grad
        setattr(self, name, nn.Parameter(value, trainable))

    def _clear_fit(self) -> None:
        self._is_fitted = False
        self.fitted = Constants({}).train(self.training)
        for name in self._PARAMETERS:
            empty = ordinary(torch.empty(0, dtype=torch.float64, device=self._place.device))
            held = getattr(self, name)
            if not self._RESERVE_PARAMETERS:
                setattr(self, name, None)
            elif held is None or held.numel():
                trainable = self._learns(name) if held is None else held.requires_grad
                setattr(self, name, nn.Parameter(empty, trainable))

    # What `nn.Module` lets a subclass override.

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        self._requires_grad = requires_grad
        return super().requires_grad_(requires_grad)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every move and cast comes through here."""
        tensors = list(self._exact_tensors())
        tensors += [t.grad for t in tensors if t.is_leaf and t.grad is not None]
        exact = {id(tensor) for tensor in tensors}

        def convert(tensor: Tensor) -> Tensor:
            # torch sets a parameter's `data` to the result, which breaks it if their kinds differ.
            with inference_mode(not is_lazy(tensor) and tensor.is_inference()):
                converted = fn(tensor)
                if id(tensor) in exact and not _holds_exactly(converted.dtype, tensor.dtype):
                    return tensor.to(converted.device)
                return converted

        super()._apply(convert, recurse)
        place = fn(self._place)
        if not place.is_meta:  # nothing can be moved from there
            self._place = place
        return self

    def get_extra_state(self) -> Tensor:
        own = {"buffers": self.fitted.names, "dtypes": self.fitted.dtypes, "fitted": self.is_fitted}
        return write_header(self._saved_options(), **self._fit_facts, **own)

    def set_extra_state(self, state: Tensor) -> None:
        """Nothing is left to do: the header is read before anything is loaded."""

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        may_rename = any(module._load_state_dict_pre_hooks for module in self.modules())
        if strict and isinstance(state_dict, Mapping) and not may_rename:
            self._check_keys(state_dict)
        return super().load_state_dict(state_dict, strict, assign)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        *errors: Any,
    ) -> None:
        """Take on the saved fit's shapes and dtypes, and let torch load into them."""
        fit = self._saved_fit(state_dict, prefix)
        assign = local_metadata.get("assign_to_params_buffers", False)
        if assign:  # torch will install these very tensors
            own = [key for key in state_dict if self._is_of_fit(key, prefix)]
            state_dict.update({key: ordinary(state_dict[key]) for key in own})
        if fit is not None and fit.tensors:
            device = None if assign else device_of(self)
            self._store_fit({name: t.to(device) for name, t in fit.tensors.items()}, fit.facts)
        elif fit is not None:
            self._clear_fit()
        elif not self.is_fitted and prefix + HEADER in state_dict:
            missing_keys += self._fit_keys(self._header(state_dict, prefix), prefix).values()
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, *errors
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["_format"])
        super().__setstate__(state)
        own = chain(self.named_parameters(recurse=False), self.named_buffers(recurse=False))
        for name, tensor in list(own):
            if tensor.is_inference():  # it was copied or unpickled under that mode
                setattr(self, name, ordinary(tensor))
        facts = vars(self).pop("_fit_facts", None)  # where formats 1 to 3 have them
        facts = self.fitted.facts if facts is None else facts
        self.fitted = rebuilt(self.fitted, self._UNREGISTERED)
        self.fitted.facts = facts
        vars(self).pop("_buffer_names", None)  # of format 2

    # Reading a state. None of this changes the module.

    def _header(self, saved: Mapping[str, Any], prefix: str) -> dict[str, Any]:
        return read_header(saved.get(prefix + HEADER), self._saved_options())

    def _fit_keys(self, header: dict[str, Any], prefix: str) -> dict[str, str]:
        """The key of each tensor of the fit that a header describes."""
        if not header.get("fitted", bool(header["buffers"])):  # format 1 may lack the entry
            return {}
        keys = {name: prefix + name for name in self._PARAMETERS}
        return keys | {name: prefix + _BUFFERS + name for name in header["buffers"]}

    def _lasting_state(self, prefix: str) -> dict[str, Any]:
        """The entries whose names and shapes no fit changes."""
        state = self.state_dict(prefix=prefix)
        return {key: value for key, value in state.items() if not self._is_of_fit(key, prefix)}

    def _is_of_fit(self, key: str, prefix: str) -> bool:
        own = [prefix + name for name in (*self._PARAMETERS, HEADER)]
        return key in own or key.startswith(prefix + _BUFFERS)

    def _saved_fit(self, saved: Mapping[str, Any], prefix: str) -> Fit | None:
        """The state's fit, without tensors if it was saved unfitted. None for a partial state,
        which leaves the present fit in place. Raises if the state cannot be loaded."""
        has_buffers = any(key.startswith(prefix + _BUFFERS) for key in saved)
        if prefix + HEADER not in saved and not has_buffers:
            check_shapes(self.state_dict(prefix=prefix), saved)
            return None
        header = self._header(saved, prefix)
        check_shapes(self._lasting_state(prefix), saved)
        keys = self._fit_keys(header, prefix)
        missing = [key for key in keys.values() if key not in saved]
        if keys and len(missing) == len(keys):
            return None
        if missing:
            raise StateError(
                f"The state lacks {missing}, and parts of two fits do not go together. Load all "
                "of a fit's entries, or none."
            )
        facts = {name: value for name, value in header.items() if name not in _NOT_FACTS}
        tensors = {name: saved[key] for name, key in keys.items()}
        return Fit(with_dtypes(tensors, header.get("dtypes", {})), facts)

    def _check_keys(self, saved: Mapping[str, Any]) -> None:
        """torch reports wrong keys only after it has loaded the others."""
        of_fit = self._fit_keys(self._header(saved, ""), "").values()
        reserved = self._PARAMETERS if self._RESERVE_PARAMETERS else ()
        expected = {HEADER, *of_fit, *reserved, *self._lasting_state("")}
        missing, unexpected = sorted(expected - saved.keys()), sorted(saved.keys() - expected)
        if missing or unexpected:
            raise StateError(
                f"The state does not match the module. Missing key(s): {missing}. Unexpected "
                f"key(s): {unexpected}. Load a whole state_dict, or pass strict=False."
            )


def check_state(module: FittedModule, saved: Mapping[str, Any], prefix: str) -> bool:
    """Raise if `module` would refuse its part of a state, and change nothing. Returns whether
    loading will replace its fit: a partial state, such as a gate's weights alone, does not."""
    return module._saved_fit(saved, prefix) is not None


def device_of(module: FittedModule) -> torch.device:
    """Where the fit is, or before a fit, where `.to()` has sent the module."""
    if module.is_fitted:
        return next(chain(module.fitted.held().values(), module.parameters())).device
    return module._place.device


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _holds_exactly(new: torch.dtype, old: torch.dtype) -> bool:
    return new == old or (old.is_floating_point and new == torch.float64)
