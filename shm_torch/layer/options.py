"""The layer's options, checked."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor, nn

from ..solvers import SOLVERS
from ..tracing import in_graph
from .gates import GATES, Gate
from .kernels import KERNELS, call_module


@dataclass(frozen=True)
class Options:
    """A snapshot of the layer's attributes, which documents them."""

    C: float | Tensor
    gate: str | nn.Module
    gate_strength: float | Tensor
    kernel: str | nn.Module
    gamma: str | float | Tensor
    fit_bias: bool
    solver: str
    degree: int
    coef0: float
    gate_rank: int
    kernel_rank: int | None
    max_memory: float
    on_failure: str

    def check(self) -> None:
        _choice("gate", self.gate, list(GATES), modules=True)
        _choice("kernel", self.kernel, ["linear", *KERNELS], modules=True)
        _choice("solver", self.solver, ["auto", *SOLVERS])
        _choice("on_failure", self.on_failure, ["raise", "report"])
        _choice("fit_bias", self.fit_bias, [True, False])
        _number("C", self.C, "> 0 (math.inf is the hard margin)", infinite=True)
        _number("gate_strength", self.gate_strength, ">= 0", zero=True)
        _number("coef0", self.coef0, ">= 0", zero=True)
        _number("max_memory", self.max_memory, "of bytes > 0", infinite=True)
        if not (isinstance(self.gamma, str) and self.gamma == "scale"):
            _number("gamma", self.gamma, "> 0, or 'scale'")
        if isinstance(self.gamma, Tensor) and self.gamma.numel() != 1:
            raise ValueError(f"gamma must be one number, but has shape {tuple(self.gamma.shape)}.")
        _count("degree", self.degree)
        _count("gate_rank", self.gate_rank)
        if self.kernel_rank is not None:
            _count("kernel_rank", self.kernel_rank)

    @property
    def gating(self) -> type[Gate]:
        return GATES[self.gate if isinstance(self.gate, str) else "linear"]

    @property
    def ungated(self) -> bool:
        """Whether g(x) is [1, 0, ...], whatever x holds."""
        strength = self.gate_strength
        return self.gating is GATES["linear"] and not isinstance(strength, Tensor) and strength == 0

    @property
    def linear(self) -> bool:
        return isinstance(self.kernel, str) and self.kernel == "linear"

    def kernel_matrix(self, a: Tensor, b: Tensor, scale: Tensor | None) -> Tensor:
        """`scale` is the fit's value for gamma="scale"."""
        if isinstance(self.kernel, nn.Module):
            return call_module(self.kernel, a, b)
        gamma = scale if isinstance(self.gamma, str) else as_float64(self.gamma, a)
        assert gamma is not None
        return KERNELS[self.kernel](a, b, gamma, self.degree, as_float64(self.coef0, a))


def as_float64(value: float | Tensor, like: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value.to(like.device, torch.float64)
    if in_graph():  # ONNX would round the argument of `full` to float32
        return torch.tensor(value, dtype=torch.float64, device=like.device)
    return torch.full((), value, dtype=torch.float64, device=like.device)


def _choice(name: str, value: Any, choices: list[Any], modules: bool = False) -> None:
    if not (modules and isinstance(value, nn.Module)) and value not in choices:
        allowed = ", ".join(map(repr, choices)) + (" or an nn.Module" if modules else "")
        raise ValueError(f"{name} must be one of {allowed}, but is {value!r}.")


def _number(name: str, value: Any, rule: str, zero: bool = False, infinite: bool = False) -> None:
    task = ""
    if isinstance(value, Real | Tensor):
        number: Any = value
        valid = (number >= 0 if zero else number > 0) & (infinite | (number < math.inf))
        if valid.all() if isinstance(value, Tensor) else valid:
            return
        if isinstance(value, Tensor):
            task = f" for task {(~valid).nonzero()[0].tolist()}" if value.ndim else ""
            value = value.detach()[~valid][0].item()
    raise ValueError(f"{name} must be a number {rule}, but is {value!r}{task}.")


def _count(name: str, value: Any) -> None:
    if not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be an integer >= 1, but is {value!r}.")
