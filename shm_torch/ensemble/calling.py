"""Hand x to a module, a function or a scikit-learn model in the way that each expects."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from . import inputs
from .frames import Table


@dataclass(frozen=True)
class Signature:
    names: list[str]
    required: list[str]
    more_positions: bool  # has *args
    more_keywords: bool  # has **kwargs


def signature_of(model: Callable[..., Any]) -> Signature:
    if isinstance(model, (nn.DataParallel, nn.parallel.DistributedDataParallel)):
        return signature_of(model.module)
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


def needs_several(model: Callable[..., Any]) -> bool:
    return len(signature_of(model).required) > 1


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


def call(model: Callable[..., Any], x: Any) -> Any:
    """A module gets a frame's numbers, and its tensors on its own device and in its own dtype."""
    if isinstance(model, nn.Module):
        return _spread(model, _suited(model, inputs.as_numbers(x)))
    try:
        return _spread(model, inputs.as_frames(x))
    except Exception:
        if not (isinstance(x, Table) and x.all_numeric):
            raise
        return model(x.numbers)  # a function that was written for tensors


def prepare(preprocessor: Callable[..., Any], x: Any) -> Any:
    """`call`, with the arguments that a Hugging Face tokenizer needs to give tensors."""
    if hasattr(preprocessor, "tokenize") and hasattr(preprocessor, "pad"):
        texts = x if isinstance(x, tuple) else (x,)
        return preprocessor(*texts, padding=True, truncation=True, return_tensors="pt")
    return call(preprocessor, x)


def estimator_input(model: Any, x: Any) -> Any:
    """X for a scikit-learn model: a tensor's rows flattened, and a frame if it can take one."""
    if isinstance(x, dict) and len(x) == 1:
        (x,) = x.values()
    if isinstance(x, Table):
        fitted_on_arrays = not hasattr(model, "feature_names_in_") and (
            hasattr(model, "n_features_in_") or not hasattr(model, "get_params")
        )
        x = x.numbers if fitted_on_arrays and x.all_numeric else x.frame
    if isinstance(x, (dict, tuple)):
        raise TypeError("a scikit-learn model takes one X")
    if not isinstance(x, Tensor):
        return x
    rows = x.detach().reshape(len(x), -1).cpu()
    return (rows.float() if rows.dtype in (torch.float16, torch.bfloat16) else rows).numpy()


def _suited(module: nn.Module, x: Any) -> Any:
    # Matrices tell the dtype. Norms and scales are often kept in a wider one.
    for held in chain(module.parameters(), module.buffers()):
        if held.ndim > 1 and held.is_floating_point():
            device = None if held.device.type == "meta" else held.device  # offloaded weights
            return inputs.move(x, device, held.dtype if held.element_size() > 1 else None)
    return x


def _spread(model: Callable[..., Any], x: Any) -> Any:
    if isinstance(x, dict):
        keys = keywords(model, x)
        if keys is not None:
            return model(**{key: x[key] for key in keys})
        if isinstance(model, nn.Module) and len(x) == 1:
            return model(*x.values())
    elif isinstance(x, tuple):
        signature = signature_of(model)
        takes_several = len(signature.names if isinstance(model, nn.Module) else signature.required)
        if takes_several > 1 or signature.more_positions:
            return model(*x)
    return model(x)
