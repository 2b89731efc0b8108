"""Tell whether a fit is loaded beside the models that it was made on.

A fingerprint holds no rows and no weights. It has the signs of random projections of a few
layers, which a cast or a move leaves alone, and of which fine-tuning flips few. Two layers differ
in a share of these bits that is their angle over 180 degrees (Charikar's SimHash).
"""

import hashlib
import inspect
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .models import adapt

BITS, SAMPLED = 256, 1024  # projections, of at most so many of a layer's weights
TUNED, REFITTED = 1 / 3, 0.02  # the share of bits that may flip, if a model can be tuned or not
FITTED_ARRAYS = [
    "coef_",
    "coefs_",
    "dual_coef_",
    "theta_",
    "feature_log_prob_",
    "feature_importances_",
]
DEEPEST = 3  # levels of models that hold models

Fingerprint = dict[str, Any]


def fingerprint(model: Any) -> Fingerprint:
    layers = list(_layers(model))
    ends = layers[:1] + layers[1:][-1:]
    names = adapt("", model).class_names()
    return {
        "code": _digest(_code(model)),
        "classes": _digest(names) if names else None,
        "estimator": not callable(model),
        "published": _published_name(model),
        "layers": [[_size(layer), np.packbits(_bits(layer)).tobytes().hex()] for layer in ends],
    }


def warn_of_others(models: Mapping[str, Any], saved: Mapping[str, Fingerprint]) -> None:
    """One warning for all of `models`, under their paths, that are not as they were saved."""
    codes = {path: _digest(_code(model)) for path, model in models.items()}
    moved = {own["code"]: path for path, own in saved.items() if codes.get(path) != own["code"]}
    reasons = {
        path: reason
        for path, model in models.items()
        if path in saved and (reason := _difference(model, saved[path], moved))
    }
    if reasons:
        listed = "; ".join(
            f"{path.removeprefix('base_models.')!r} {why}" for path, why in reasons.items()
        )
        warnings.warn(
            f"This fit was made with another model under the same name: {listed}. Its weights "
            "suit only the models of the fit. Build the ensemble on those, or fit again.",
            stacklevel=2,
        )


def _difference(model: Any, own: Fingerprint, moved: Mapping[str, str]) -> str | None:
    """`moved` has the saved path of each code that is no longer there."""
    found, layers = fingerprint(model), list(_layers(model))
    is_estimator = found["estimator"]
    # A function may well be rewritten or wrapped, so its code only tells of a swap.
    if found["code"] != own["code"]:
        if found["code"] in moved:
            return f"was saved as {moved[found['code']].removeprefix('base_models.')!r}"
        if is_estimator and own["estimator"]:
            return "is of another class"
    if found["classes"] and own["classes"] and found["classes"] != own["classes"]:
        return "has other classes"
    if found["published"] and own["published"] and found["published"] != own["published"]:
        return f"was {own['published']}, and is {found['published']}"
    limit = REFITTED if is_estimator and not hasattr(model, "partial_fit") else TUNED
    for size, text in own["layers"] if layers else ():
        bits = np.unpackbits(np.frombuffer(bytes.fromhex(text), np.uint8))
        # Any layer may match, since a wrapper or an adapter adds layers of its own.
        if not any(
            _size(each) == size and (_bits(each) != bits).mean() <= limit for each in layers
        ):
            return "has other weights"
    return None


def _weighted_parts(model: Any, depth: int = 0) -> Iterator[Any]:
    """The modules of a module, or an estimator's first fitted array. A pipeline or a function has
    those of the models that it holds."""
    if isinstance(model, nn.Module):
        yield from model.modules()
        return
    for name in FITTED_ARRAYS if hasattr(model, "get_params") else ():
        values = getattr(model, name, None)
        values = values[-1] if isinstance(values, list) else values
        if isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.size:
            yield values
            return
    for held in _held(model) if depth < DEEPEST else ():
        yield from _weighted_parts(held, depth + 1)


def _layers(model: Any) -> Iterator[list[Tensor]]:
    for part in _weighted_parts(model):
        if isinstance(part, np.ndarray):
            yield [torch.from_numpy(np.nan_to_num(part).astype(float))]
            continue
        own = [each for each in part.parameters(recurse=False) if _has_values(each)]
        if any(each.ndim > 1 for each in own):
            yield own


def _published_name(model: Any) -> str | None:
    """Its name on a model hub, which tells apart two fine-tunings of one model. A folder's does
    not count, as that moves."""
    for part in _weighted_parts(model):
        name = getattr(part, "name_or_path", None)
        if name and isinstance(name, str):
            is_folder = os.path.isabs(name) or os.path.exists(name)
            return None if is_folder else name.rpartition("/")[2]
    return None


def _held(model: Any) -> list[Any]:
    if isinstance(model, partial):
        found = [model.func, *model.args, *model.keywords.values()]
    elif inspect.ismethod(model):
        found = [model.__self__]
    elif inspect.isfunction(model):
        found = [*_bound(model), *map(model.__globals__.get, model.__code__.co_names)]
    elif isinstance(getattr(model, "steps", None), list):
        found = [model.steps[-1][1]]
    else:
        found = [each for _, each in sorted(getattr(model, "__dict__", {}).items())]
    return [each for each in found if _is_model(each)]


def _bound(function: Any) -> list[Any]:
    """The values of a function's defaults and of its closure."""
    found = list(function.__defaults__ or ())
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # it is empty
            found.append(cell.cell_contents)
    return found


def _is_model(value: Any) -> bool:
    if isinstance(value, type) or inspect.ismodule(value):
        return False
    return isinstance(value, nn.Module) or hasattr(type(value), "predict")


def _code(model: Any) -> Any:
    """What tells functions apart, and layers without weights, within one ensemble."""
    if inspect.isfunction(model):
        code = model.__code__
        held = [*code.co_consts, *_bound(model)]
        return (
            code.co_name,
            code.co_names,
            code.co_code,
            [each for each in held if _is_simple(each)],
        )
    if not callable(model):
        return type(model).__name__
    options = sorted(getattr(model, "__dict__", {}).items())
    simple = [pair for pair in options if _is_simple(pair[1]) and pair[0] != "training"]
    return getattr(model, "__name__", type(model).__name__), simple


def _is_simple(value: Any) -> bool:
    return isinstance(value, (int, float, str))


def _has_values(weight: Tensor) -> bool:
    is_plain = type(weight) is nn.Parameter and not is_lazy(weight)
    return is_plain and weight.is_floating_point() and not weight.is_meta and weight.numel() > 0


def _size(layer: list[Tensor]) -> int:
    return sum(each.numel() for each in layer)


def _bits(layer: list[Tensor]) -> np.ndarray:
    step = -(-_size(layer) // (SAMPLED - len(layer))) | 1  # odd, so as to meet every column
    parts = [each.detach().flatten()[::step].cpu().double() for each in layer]
    values = np.array(torch.cat(parts).tolist())
    if values.min() >= 0:  # such as importances, which all point much the same way
        values = values - values.mean()
    return _projections()[:, : len(values)] @ values > 0


@cache
def _projections() -> np.ndarray:
    return np.random.RandomState(0).normal(size=(BITS, SAMPLED))  # a stream that never changes


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
