"""Listen to a layer inside a base model, and leave the model as it was."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from .outputs import find_features


def listen(layer: nn.Module | None, seen: list[Any]) -> Callable[[], None]:
    """Add to `seen` what `layer` returns in this thread: its tensor, if it has a clear one.

    Returns the function that stops this. (Older torch cannot export a context manager.)
    """
    if layer is None:
        return lambda: None
    thread = None if torch.compiler.is_compiling() else threading.get_ident()

    def keep(output: Any) -> None:
        if thread is None or thread == threading.get_ident():
            found = find_features(output)
            seen.append(output if found is None else found.clone())  # the next may work in place

    if _exporting_strictly():
        return _wrap_forward(layer, keep)
    return layer.register_forward_hook(lambda _layer, _inputs, output: keep(output)).remove


def _exporting_strictly() -> bool:
    if not torch.compiler.is_dynamo_compiling():
        return False
    return not hasattr(torch.compiler, "is_exporting") or torch.compiler.is_exporting()


def _wrap_forward(layer: Any, keep: Callable[[Any], None]) -> Callable[[], None]:
    """Strict export cannot trace the making of a hook, but it can trace this."""
    forward = layer.forward

    def listening(*args: Any, **kwargs: Any) -> Any:
        output = forward(*args, **kwargs)
        keep(output)
        return output

    def stop() -> None:
        layer.forward = forward

    layer.forward = listening
    return stop
