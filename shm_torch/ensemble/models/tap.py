"""Listen to a layer inside a base model, and leave the model as it was."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .outputs import find_features

Listener = Callable[[tuple[Any, ...], dict[str, Any], Any], None]  # args, kwargs and output
_STANCE = threading.RLock()  # the compiler's stance is one for all threads
_LOCK = threading.Lock()
# By the id of each layer that is listened to: its hook, and the listeners with their threads.
_hooks: dict[int, RemovableHandle] = {}
_listeners: dict[int, tuple[tuple[int, Listener], ...]] = {}


@dataclass(frozen=True)
class Tap:
    """The layer that gate_features names."""

    path: str
    modules: list[nn.Module]  # from the base model down to the layer

    @property
    def model(self) -> str:
        return self.path.partition(".")[0]

    def hear(self, run: Callable[..., Any], *arguments: Any) -> tuple[Any, Any, Tensor | None]:
        """The result of `run`, the layer's output, and which of its positions are no padding, if
        one of torch's encoders around it tells."""
        seen: list[Any] = []
        calls: list[Any] = []
        encoder = self._encoder()
        stops = [listen(self.modules[-1], seen)]
        if encoder is not None:
            stops.append(_on_call(encoder, lambda args, kwargs, _: calls.append((args, kwargs))))
        try:
            with _uncompiled(self.modules[0]):
                result = run(*arguments)
        finally:
            for stop in reversed(stops):
                stop()
        if not seen:
            raise ValueError(f"gate_features={self.path!r} names a layer that never ran.")
        if encoder is None or not calls or not isinstance(seen[-1], Tensor):
            return result, seen[-1], None
        return result, *_rows_first(seen[-1], encoder, *calls[-1])

    def _encoder(self) -> Any:
        for module in self.modules:
            if isinstance(module, (nn.TransformerEncoder, nn.TransformerEncoderLayer)):
                return module
        return None


def listen(layer: nn.Module, seen: list[Any]) -> Callable[[], None]:
    """Add to `seen` what `layer` returns in this thread: its tensor, if it has a clear one.

    Returns the function that stops this. (Older torch cannot export a context manager.)
    """

    def keep(args: Any, kwargs: Any, output: Any) -> None:
        found = find_features(output)
        seen.append(output if found is None else found.clone())  # the next may work in place

    return _on_call(layer, keep)


def _on_call(layer: Any, listener: Listener) -> Callable[[], None]:
    if torch.compiler.is_dynamo_compiling():
        return _wrap_forward(layer, listener)
    key, thread = id(layer), threading.get_ident()
    with _LOCK:
        if key not in _hooks:
            _hooks[key] = layer.register_forward_hook(_tell_listeners, with_kwargs=True)
        _listeners[key] = (*_listeners.get(key, ()), (thread, listener))

    def stop() -> None:
        with _LOCK:
            _listeners[key] = tuple(each for each in _listeners[key] if each[1] is not listener)
            if not _listeners[key]:
                del _listeners[key]
                _hooks.pop(key).remove()

    return stop


def _tell_listeners(layer: nn.Module, *call: Any) -> None:
    """One hook for all threads. A thread that does not listen may meet it half removed, when
    torch calls it without the keyword arguments."""
    for thread, listener in _listeners.get(id(layer), ()):
        if thread == threading.get_ident():
            listener(*call)


def _wrap_forward(layer: Any, listener: Listener) -> Callable[[], None]:
    """A compiler cannot trace the making of a hook, but it can trace this."""
    forward = layer.forward

    def listening(*args: Any, **kwargs: Any) -> Any:
        output = forward(*args, **kwargs)
        listener(args, kwargs, output)
        return output

    def stop() -> None:
        layer.forward = forward

    layer.forward = listening
    return stop


def _uncompiled(model: nn.Module) -> AbstractContextManager[Any]:
    """Compiled code does not notice a new hook, so a model that is listened to runs as written."""
    if torch.compiler.is_compiling():
        return nullcontext()
    marks = ("_orig_mod", "_compiled_call_impl")  # of torch.compile(module) and module.compile()
    held = (getattr(part, mark, None) for part in model.modules() for mark in marks)
    return _eager() if any(each is not None for each in held) else nullcontext()


@contextmanager
def _eager() -> Iterator[None]:
    with _STANCE, torch.compiler.set_stance("force_eager"):
        yield


def _rows_first(
    features: Tensor, encoder: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[Tensor, Tensor | None]:
    """torch's encoders may put the tokens first, or drop the padding on their way."""
    given = dict(zip(inspect.signature(encoder.forward).parameters, args, strict=False)) | kwargs
    padding = given.get("src_key_padding_mask")  # True or -inf marks it
    layer = encoder.layers[0] if isinstance(encoder, nn.TransformerEncoder) else encoder
    if features.is_nested and padding is not None:
        features = features.to_padded_tensor(0.0, (*padding.shape, features.size(-1)))
    elif features.ndim == 3 and not layer.self_attn.batch_first:
        features = features.transpose(0, 1)
    if features.ndim != 3 or padding is None:
        return features, None
    return features, padding == 0
