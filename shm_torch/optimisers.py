"""Optimisers and wrappers that were built before a fit gave the parameters their shapes."""

import gc
import threading
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Adagrad, Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)
from torch.optim.swa_utils import AveragedModel

from .tracing import in_graph

T = TypeVar("T")

_LOCK = threading.Lock()
_waiting: WeakKeyDictionary[nn.Module, Sequence[str]] = WeakKeyDictionary()


def expect_training(module: nn.Module, names: Sequence[str]) -> None:
    """These parameters are new, or have new shapes. Warn of whatever will miss that: of a wrapper
    now, and of the rest at the first step after they get a gradient."""
    with _LOCK:
        _watch_steps()
        _waiting[module] = names
    learns = any(getattr(module, name).requires_grad for name in names)
    if learns and _is_distributed(module):
        warnings.warn(
            f"This {type(module).__name__} was wrapped in DistributedDataParallel before it got "
            "this fit, so the wrapper cannot train it. Fit or load first, and wrap afterwards. In "
            "Lightning, fit before trainer.fit() or in setup(), and not in on_fit_start().",
            stacklevel=2,
        )


@cache
def _watch_steps() -> None:
    register_optimizer_step_pre_hook(_before_step)
    register_optimizer_step_post_hook(_after_step)


def _before_step(optimiser: Optimizer, *_: Any) -> None:
    """Adagrad alone sizes its state when it is built, when a head's parameters may be empty."""
    if not isinstance(optimiser, Adagrad):
        return
    start = optimiser.defaults["initial_accumulator_value"]
    for parameter, state in optimiser.state.items():
        if "sum" in state and state["sum"].numel() == 0 < parameter.numel():
            state["sum"] = torch.full_like(parameter, start)


def _after_step(optimiser: Optimizer, *_: Any) -> None:
    if in_graph() or not _waiting:
        return
    with _LOCK:
        waiting = list(_waiting.items())
    for module, names in waiting:
        # By `named_parameters`, since under a parametrisation the attribute is no leaf.
        own = module.named_parameters(recurse=False)
        learning = {name: p for name, p in own if name in names and p.grad is not None}
        if not learning:
            continue
        _waiting.pop(module, None)
        if left_out := _left_out(learning, optimiser):
            warnings.warn(
                f"No optimiser holds {', '.join(left_out)} of this {type(module).__name__}, so "
                "they will not be trained. fit() and load_state_dict() create them: build the "
                "optimiser afterwards (in Lightning, fit in setup()). To keep them fixed, call "
                "requires_grad_(False) on them.",
                stacklevel=3,
            )
        if _is_averaged_unfitted(module):
            warnings.warn(
                f"An AveragedModel holds a {type(module).__name__} that was copied before its fit, "
                "and so cannot be averaged. Fit or load first. In Lightning, fit before "
                "trainer.fit(): the averaging callbacks copy the model before setup().",
                stacklevel=3,
            )


def _left_out(parameters: dict[str, nn.Parameter], stepping: Optimizer) -> list[str]:
    def without(optimisers: list[Optimizer]) -> list[str]:
        held = {
            id(p) for each in optimisers for group in each.param_groups for p in group["params"]
        }
        return [name for name, parameter in parameters.items() if id(parameter) not in held]

    if not without([stepping]):
        return []
    return without(_living(Optimizer, "param_groups"))  # another may be in charge of them


def _is_distributed(module: nn.Module) -> bool:
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return False
    return any(module in each.modules() for each in _living(DistributedDataParallel, "module"))


def _is_averaged_unfitted(module: nn.Module) -> bool:
    copies = (part for each in _living(AveragedModel, "module") for part in each.modules())
    return any(type(copy) is type(module) and not copy.is_fitted for copy in copies)


def _living(kind: type[T], attribute: str) -> list[T]:
    """The instances that are built as far as this attribute. torch keeps no list of them."""
    found = [item for item in gc.get_objects() if issubclass(type(item), kind)]
    return [item for item in found if hasattr(item, attribute)]
