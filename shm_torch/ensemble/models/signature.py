"""Spread a dict or a tuple of inputs over the arguments of a module or function."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import nn


@dataclass(frozen=True)
class Signature:
    names: list[str]
    required: list[str]
    more_positions: bool  # has *args
    more_keywords: bool  # has **kwargs


def signature_of(model: Callable[..., Any]) -> Signature:
    if isinstance(model, (nn.DataParallel, nn.parallel.DistributedDataParallel)):
        return signature_of(model.module)
    if isinstance(model, nn.Module) and hasattr(model, "_orig_mod"):  # from torch.compile
        return signature_of(next(model.children()))
    try:
        target = model.forward if isinstance(model, nn.Module) else model
        parameters = list(inspect.signature(target).parameters.values())
    except (TypeError, ValueError):  # compiled code does not tell
        return Signature([], [], True, True)
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return Signature(
        [p.name for p in named],
        [p.name for p in named if p.default is p.empty],
        any(p.kind == p.VAR_POSITIONAL for p in parameters),
        any(p.kind == p.VAR_KEYWORD for p in parameters),
    )


def keywords(model: Callable[..., Any], x: dict[str, Any]) -> list[str] | None:
    """The keys that `model` takes as keyword arguments. None if it takes x as one argument."""
    signature = signature_of(model)
    if len(signature.required) == 1 and signature.required[0] not in x:
        return None
    if signature.more_keywords:
        return list(x)
    keys = [key for key in x if key in signature.names]
    if isinstance(model, nn.Module):
        return keys or None
    return keys if len(keys) > 1 or len(signature.required) > 1 else None


def spread(model: Callable[..., Any], x: Any) -> Any:
    args, kwargs = arguments(model, x)
    return model(*args, **kwargs)


def arguments(model: Callable[..., Any], x: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    if isinstance(x, dict):
        keys = keywords(model, x)
        if keys is not None:
            return (), {key: x[key] for key in keys}
        if isinstance(model, nn.Module) and len(x) == 1:
            return tuple(x.values()), {}
    elif isinstance(x, tuple):
        signature = signature_of(model)
        takes_several = len(signature.names if isinstance(model, nn.Module) else signature.required)
        if takes_several > 1 or signature.more_positions:
            return tuple(x), {}
    return (x,), {}
