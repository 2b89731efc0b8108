"""Keep the base models in eval mode."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import nn


def set_mode(module: nn.Module, training: bool) -> None:
    try:
        module.train(training)
    except NotImplementedError:  # an exported program, which keeps the mode of its export
        module.training = training
        for child in module.children():
            set_mode(child, training)


def keep_frozen(modules: Iterable[nn.Module]) -> None:
    """A user or a shared submodule may have switched one on."""
    for module in modules:
        if any(part.training for part in module.modules()):
            set_mode(module, False)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    awake = [part for part in module.modules() if part.training]
    for part in awake:
        part.training = False
    try:
        yield
    finally:
        for part in awake:
            part.training = True


def takes_gradients(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())
