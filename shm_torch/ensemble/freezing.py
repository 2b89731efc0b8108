"""Keep the base models in eval mode."""

import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import nn

_LOCK = threading.Lock()
_evaluators: Counter[int] = Counter()  # the blocks that hold each training module in eval mode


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
    """Eval mode for a block. Where several threads overlap, the last to leave ends it."""
    with _LOCK:
        parts = [part for part in module.modules() if part.training or id(part) in _evaluators]
        for part in parts:
            part.training = False
            _evaluators[id(part)] += 1
    try:
        yield
    finally:
        with _LOCK:
            for part in parts:
                _evaluators[id(part)] -= 1
                if not _evaluators[id(part)]:
                    del _evaluators[id(part)]
                    part.training = True


def takes_gradients(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())
