"""The supporting hyperplane machine as an `nn.Module`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import NotFittedError
from ..explanation import Explanation
from ..fitted import FittedModule
from ..saving import FORMAT
from ..shards import Shards
from .fitting import fit_tasks
from .inputs import as_tensor
from .optimum import from_tensors, to_tensors
from .options import Options
from .planning import make_plan
from .solution import Solution

_TENSOR_OPTIONS = ("C", "gate_strength", "gamma")
_RUN_OPTIONS = ("solver", "max_memory", "on_failure")  # a saved state loads under any of these


class SupportingHyperplaneLayer(FittedModule):
    """A combiner head in which x gates the weights of the base outputs y:

        h(x, y) = g(x)' W phi(y) + w0' g(x) + b

    `solve` finds W, w0 and b by a differentiable QP. `fit` also stores them, as float64 parameters
    that an optimiser can tune further.

    Args:
        C: The cost of a margin violation, as in `SVC`. `math.inf` is the hard margin. A tensor
            gives each task its own; an `nn.Parameter` is learnt.
        gate: "linear", "rbf", "paper", or a module that embeds rows of x.
        gate_strength: How much x may move the planes. 0 gives a plain SVM on y. It can be a
            tensor, like C. The "paper" gate has none.
        kernel: On y: "linear", "rbf", "poly", or a module that maps (..., N, Z) and (..., M, Z)
            to (..., N, M).
        gamma: For "rbf" and "poly": a number, an `nn.Parameter`, or "scale" for 1 / (Z var(y)).
        fit_bias: Whether to fit b.
        solver: "lowrank", "qpth", or "auto" for whichever is faster.
        degree, coef0: The "poly" kernel is (gamma a'b + coef0)^degree.
        gate_rank: The most directions of x that a gate keeps, and the "rbf" gate's landmarks.
        kernel_rank: With more rows than this, "lowrank" approximates a nonlinear kernel at this
            many landmarks. None is exact up to 2,048 rows, and takes 256 landmarks beyond.
        max_memory: The bytes of working memory to split a batch to. A larger task is refused.
        on_failure: "raise", or "report" to give a task without a solution margins of 0 and its
            reason in `Solution.failures`.

    Shape:
        x (..., N, m), y (..., N, Z), labels and sample_weight (..., N), margins (..., N). Leading
        dimensions are independent tasks, and broadcast. With a gate module x is (..., N, *), with
        as many task dimensions as y.

    Example:
        >>> x, y = torch.randn(100, 3), torch.randn(100, 2)
        >>> layer = SupportingHyperplaneLayer().fit(x, y, y.sum(-1) > 0)
        >>> layer(x[:5], y[:5]).shape
        torch.Size([5])
    """

    W: nn.Parameter | None
    w0: nn.Parameter | None
    b: nn.Parameter | None

    _PARAMETERS = ("W", "w0", "b")
    _UNREGISTERED = ("alpha",)  # each rank has its own rows'
    _RESERVE_PARAMETERS = False  # `solve` needs no fit

    def __init__(
        self,
        C: float | Tensor = 1.0,
        gate: str | nn.Module = "linear",
        gate_strength: float | Tensor = 0.1,
        kernel: str | nn.Module = "linear",
        gamma: str | float | Tensor = "scale",
        fit_bias: bool = True,
        solver: str = "auto",
        *,
        degree: int = 3,
        coef0: float = 1.0,
        gate_rank: int = 32,
        kernel_rank: int | None = None,
        max_memory: float = 4 * 2**30,
        on_failure: str = "raise",
    ) -> None:
        super().__init__()
        for name, value in zip(_TENSOR_OPTIONS, (C, gate_strength, gamma), strict=True):
            if isinstance(value, list | tuple | np.ndarray):
                value = as_tensor(name, value)
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)
        self.gate, self.kernel, self.fit_bias, self.solver = gate, kernel, fit_bias, solver
        self.degree, self.coef0 = degree, coef0
        self.gate_rank, self.kernel_rank = gate_rank, kernel_rank
        self.max_memory, self.on_failure = max_memory, on_failure
        self._options().check()

    def solve(
        self,
        x: Tensor,
        y: Tensor,
        labels: Tensor,
        sample_weight: Tensor | None = None,
        *,
        process_group: Any = None,
    ) -> Solution:
        """Solve the tasks, differentiably, and keep no state.

        Labels are -1/+1, 0/1 or bool. A row of weight 2 counts twice; one of weight 0 is left
        out, whatever it holds. With a `process_group`, each rank passes its share of the rows.
        """
        solve = torch.compiler.disable(fit_tasks) if torch.compiler.is_compiling() else fit_tasks
        options = self._options()
        solved = solve(options, x, y, labels, sample_weight, Shards(process_group))
        return Solution(options, *solved)

    def fit(
        self,
        x: Tensor,
        y: Tensor,
        labels: Tensor,
        sample_weight: Tensor | None = None,
        *,
        process_group: Any = None,
    ) -> Self:
        """Solve, and store the result. If that fails, the earlier fit stays."""
        self._fit(self._options(), x, y, labels, sample_weight, Shards(process_group))
        return self

    @property
    def solution(self) -> Solution:
        """The stored fit, with the current W, w0 and b."""
        if not self.is_fitted:
            raise NotFittedError(
                "This layer is not fitted. Call fit(x, y, labels) or load_state_dict() first."
            )
        options = self._options()
        if _structure(options) != self._fit_facts["structure"]:
            raise NotFittedError("The gate or kernel has changed since the fit. Call fit() again.")
        gate, optimum = from_tensors(options.gating, self._fit_tensors())
        return Solution(options, gate, optimum, self._fit_facts["solver"])

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """The margins (..., M) under the stored fit. Positive means class +1."""
        return self.solution(x, y)

    def planes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """See `Solution.planes`."""
        return self.solution.planes(x)

    def explain(self, x: Tensor, y: Tensor, names: Sequence[str] | None = None) -> Explanation:
        """See `Solution.explain`."""
        return self.solution.explain(x, y, names)

    def primal_loss(
        self, x: Tensor, y: Tensor, labels: Tensor, sample_weight: Tensor | None = None
    ) -> Tensor:
        """See `Solution.primal_loss`."""
        return self.solution.primal_loss(x, y, labels, sample_weight)

    def extra_repr(self) -> str:
        options = self._saved_options() | {"solver": self.solver}
        shown = ("C", "gate", "gate_strength", "kernel", "fit_bias", "solver")
        return ", ".join(f"{name}={options[name]!r}" for name in shown)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_is_fitted" not in state:
            _upgrade_format_1(self)

    def _options(self) -> Options:
        return Options(*[getattr(self, name) for name in _OPTION_NAMES])

    def _saved_options(self) -> dict[str, Any]:
        return {
            name: _plain(getattr(self, name)) for name in _OPTION_NAMES if name not in _RUN_OPTIONS
        }

    def _learns(self, name: str) -> bool:
        return name != "b" or bool(self.fit_bias)

    def _exact_tensors(self) -> Iterator[Tensor]:
        """All but a gate module's, which has to match the dtype of x."""
        gate = self.gate if isinstance(self.gate, nn.Module) else nn.Module()
        of_gate = {id(tensor) for tensor in (*gate.parameters(), *gate.buffers())}
        return (tensor for tensor in super()._exact_tensors() if id(tensor) not in of_gate)

    def _store_fit(self, tensors: Mapping[str, Tensor], facts: Mapping[str, Any]) -> None:
        super()._store_fit(tensors, {"structure": _structure(self._options()), **facts})

    @torch.no_grad()
    def _fit(self, options: Options, *data: Any) -> None:
        gate, optimum, solver = fit_tasks(options, *data)
        self._store_fit(to_tensors(gate, optimum), {"solver": solver})


def fit_embedded(
    layer: SupportingHyperplaneLayer,
    features: Tensor,
    y: Tensor,
    labels: Tensor,
    sample_weight: Tensor | None = None,
) -> None:
    """`layer.fit`, for rows that the layer's gate module, if it has one, has already embedded."""
    options = layer._options()
    if isinstance(options.gate, nn.Module):
        options = replace(options, gate="linear")
    layer._fit(options, features, y, labels, sample_weight, Shards())


def check_memory(layer: SupportingHyperplaneLayer, rows: int, inputs: int, outputs: int) -> None:
    """Raise as `fit` would if a task of this size, x after any gate module, is over max_memory."""
    make_plan(layer._options(), rows, inputs, outputs, Shards())


_OPTION_NAMES = tuple(field.name for field in fields(Options))


def _plain(value: Any) -> Any:
    """An option as JSON. Tensors and modules are saved in entries of their own."""
    if isinstance(value, (nn.Module, Tensor)):  # torch 2.6 cannot trace a union
        return "<module>" if isinstance(value, nn.Module) else "<tensor>"
    if isinstance(value, np.generic):
        value = value.item()
    return "inf" if isinstance(value, Real) and value == float("inf") else value


def _structure(options: Options) -> list[Any]:
    """What a stored fit cannot be evaluated without."""
    kernel = [options.gamma, options.degree, options.coef0] if not options.linear else []
    return [_plain(value) for value in (options.gate, options.kernel, *kernel)]


def _make_room(*_: Any) -> None:
    """Format 1 pickles name this as a load hook. `_upgrade_format_1` drops it."""


def _upgrade_format_1(layer: SupportingHyperplaneLayer) -> None:
    """Give an unpickled layer of format 1 the attributes of a `FittedModule`."""
    hooks = layer._load_state_dict_pre_hooks
    for key in [key for key, hook in hooks.items() if getattr(hook, "hook", None) is _make_room]:
        del hooks[key]
    device = layer._place.device
    del layer._place  # it was a buffer
    layer._place = torch.empty(0, device=device)
    layer._is_fitted, layer._requires_grad, layer._format = bool(layer.fitted.names), True, FORMAT
