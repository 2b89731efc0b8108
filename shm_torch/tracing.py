"""What is following a call: a compiler, autocast, autograd, or a transform of `torch.func`."""

import inspect
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual


class Function(torch.autograd.Function):
    """For functions with a `setup_context`, as `torch.func` needs. torch asks for the signature of
    their `forward` at each call, which takes as long as twenty small operations unless it is kept.
    """

    def __init_subclass__(cls) -> None:
        vars(cls.forward)["__signature__"] = inspect.signature(cls.forward)


def in_graph() -> bool:
    """Whether this call is being compiled, exported or traced. Sizes may then be symbols."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """A block in which float32 stays float32. A graph may be run under autocast later."""
    if device.type != "meta" and (in_graph() or torch.is_autocast_enabled(device.type)):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@contextmanager
def inference_mode(mode: bool) -> Iterator[None]:
    """As torch's, which records gradients when it is turned off. This one never does."""
    with torch.inference_mode(mode), torch.no_grad():
        yield


def ordinary(tensor: Tensor) -> Tensor:
    """The tensor or parameter, copied if it was made under inference mode. Outside that mode, such
    a one can neither be changed in place nor take part in a gradient."""
    if not tensor.is_inference():
        return tensor
    with inference_mode(False):
        copy = tensor.clone()
        return nn.Parameter(copy, tensor.requires_grad) if type(tensor) is nn.Parameter else copy


def readable(*tensors: Tensor) -> bool:
    """False in a graph, under `vmap` and on the meta device. Guard each check of values with it."""
    return not in_graph() and not any(t.is_meta or is_mapped(t) for t in tensors)


def differentiated(*tensors: Tensor) -> bool:
    """Whether a derivative, in reverse or forward mode, may be taken through any of these."""
    recording = torch.is_grad_enabled()
    return any(
        (recording and t.requires_grad) or is_transformed(t) or unpack_dual(t).tangent is not None
        for t in tensors
    )


def is_transformed(tensor: Tensor) -> bool:
    """Whether a transform of `torch.func` wraps the tensor, which then has no storage."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return True
    return False


def is_mapped(tensor: Tensor) -> bool:
    """Whether `vmap` runs over the tensor. No other transform hides its values."""
    if is_transformed(tensor):
        try:
            bool(tensor.any())
        except RuntimeError:
            return True
    return False
