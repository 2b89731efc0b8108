"""The tensors of a fit that are not trained."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from .tracing import inference_mode, ordinary


class Constants(nn.Module):
    """Holds tensors as buffers that are safe from weight averaging.

    `AveragedModel` mixes each buffer with its copy, which fails on a mask and can round an integer
    down. So those are held as float64, and `dtypes` says what they were. A buffer must be finite:
    the mean of two infinities comes out as NaN.

    Tensors that are named in `unregistered` are held as they are, and saved and moved like buffers,
    but neither weight averaging nor `DistributedDataParallel` sees them.
    """

    def __init__(self, tensors: Mapping[str, Tensor], unregistered: Collection[str] = ()) -> None:
        super().__init__()
        self.names = sorted(tensors)
        self.facts: dict[str, Any] = {}  # what the owner knows of these tensors, as JSON
        self.dtypes: dict[str, str] = {}
        self._unregistered = [name for name in self.names if name in unregistered]
        for name in self.names:
            tensor = ordinary(tensors[name])
            if name in unregistered:
                setattr(self, name, tensor)
                continue
            if not tensor.is_floating_point():
                self.dtypes[name] = str(tensor.dtype).removeprefix("torch.")
                with inference_mode(False):
                    tensor = tensor.double()
            self.register_buffer(name, tensor)

    def held(self) -> dict[str, Tensor]:
        """The tensors as they are held and saved."""
        return {name: getattr(self, name) for name in self.names}

    def read(self) -> dict[str, Tensor]:
        """The tensors as they were given."""
        return with_dtypes(self.held(), self.dtypes)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name in self._unregistered:
            setattr(self, name, fn(getattr(self, name)))
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._unregistered:  # copies, since some averagers write to a state's entries
            destination[prefix + name] = getattr(self, name).clone()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *more: Any) -> None:
        """The owner has built this module from the state, so only the keys are left to check."""
        for name in self._unregistered:
            state_dict.pop(prefix + name, None)  # from torch's copy of the state
        for name in self.dtypes:
            if prefix + name in state_dict:
                state_dict[prefix + name] = getattr(self, name)
        super()._load_from_state_dict(state_dict, prefix, *more)


def with_dtypes(tensors: Mapping[str, Tensor], dtypes: Mapping[str, str]) -> dict[str, Tensor]:
    """The tensors, with masks and integers as they were before `Constants` held them."""
    restored = dict(tensors)
    for name, dtype in dtypes.items():
        if tensors[name].is_floating_point():
            restored[name] = tensors[name].round().to(getattr(torch, dtype))
    return restored


def rebuilt(holder: nn.Module, unregistered: Collection[str]) -> Constants:
    """Constants from unpickled ones, or from the plain module that held them in earlier formats."""
    if isinstance(holder, Constants):
        tensors = holder.read()
    else:
        tensors = dict(holder.named_buffers(remove_duplicate=False))
        tensors |= {name: getattr(holder, name) for name in unregistered if hasattr(holder, name)}
    return Constants(tensors, unregistered).train(holder.training)
