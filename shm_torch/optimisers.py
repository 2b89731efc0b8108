"""Warn when an optimiser steps without the parameters that a fit made after it was built."""

import gc
import threading
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook

from .tracing import in_graph

_LOCK = threading.Lock()
_waiting: WeakKeyDictionary[nn.Module, Sequence[str]] = WeakKeyDictionary()


def expect_optimiser(module: nn.Module, names: Sequence[str]) -> None:
    """At the first step after these new parameters get a gradient, see that they are trained."""
    with _LOCK:
        _watch_steps()
        _waiting[module] = names


@cache
def _watch_steps() -> None:
    register_optimizer_step_post_hook(_after_step)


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


def _left_out(parameters: dict[str, nn.Parameter], stepping: Optimizer) -> list[str]:
    def without(optimisers: list[Optimizer]) -> list[str]:
        held = {
            id(p) for each in optimisers for group in each.param_groups for p in group["params"]
        }
        return [name for name, parameter in parameters.items() if id(parameter) not in held]

    if not without([stepping]):
        return []
    # Another optimiser may be in charge of them. torch keeps no list of those that exist.
    found = [item for item in gc.get_objects() if issubclass(type(item), Optimizer)]
    return without([item for item in found if hasattr(item, "param_groups")])
