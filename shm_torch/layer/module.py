"""The supporting hyperplane machine as an `nn.Module`."""

from collections.abc import Sequence
from dataclasses import fields
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import NotFittedError
from ..explanation import Explanation
from ..saving import FORMAT, check_format, check_shapes, read_header, write_header
from ..shards import Shards
from .fitting import fit_tasks
from .gates import State
from .inputs import as_tensor
from .options import Options
from .solution import Solution

_TRAINABLE = ("W", "w0", "b")
_TENSOR_OPTIONS = ("C", "gate_strength", "gamma")
_RUN_OPTIONS = ("solver", "max_memory", "on_failure")  # a saved state loads under any of these


class SupportingHyperplaneLayer(nn.Module):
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
    _place: Tensor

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

        for name in _TRAINABLE:
            self.register_parameter(name, None)
        self.fitted = nn.Module()  # its buffers are the rest of the fit
        self._fit_facts: dict[str, Any] = {}
        self._format = FORMAT
        # Follows `.to()` even before a fit, and so says where a loaded state belongs.
        self.register_buffer("_place", torch.zeros((), device="cpu"), persistent=False)
        self.register_load_state_dict_pre_hook(_make_room)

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
        return Solution(
            options, *solve(options, x, y, labels, sample_weight, Shards(process_group))
        )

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
        if self.W is None:
            raise NotFittedError(
                "This layer is not fitted. Call fit(x, y, labels) or load_state_dict() first."
            )
        options = self._options()
        if _structure(options) != self._fit_facts["structure"]:
            raise NotFittedError("The gate or kernel has changed since the fit. Call fit() again.")
        state = dict(self.fitted.named_buffers(remove_duplicate=False))
        state |= {name: getattr(self, name) for name in _TRAINABLE}
        return Solution(options, state, self._fit_facts["solver"])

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
        options = self._model_options() | {"solver": self.solver}
        shown = ("C", "gate", "gate_strength", "kernel", "fit_bias", "solver")
        return ", ".join(f"{name}={options[name]!r}" for name in shown)

    def get_extra_state(self) -> Tensor:
        buffers = sorted(name for name, _ in self.fitted.named_buffers(remove_duplicate=False))
        solver = self._fit_facts.get("solver")
        return write_header(self._model_options(), solver=solver, buffers=buffers)

    def set_extra_state(self, state: Tensor) -> None:
        """Nothing is left to do: `_make_room` reads the header before anything is loaded."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["_format"])
        super().__setstate__(state)

    def _options(self) -> Options:
        return Options(*[getattr(self, name) for name in _OPTION_NAMES])

    def _model_options(self) -> dict[str, Any]:
        return {
            name: _plain(getattr(self, name)) for name in _OPTION_NAMES if name not in _RUN_OPTIONS
        }

    def _check_saved(self, saved: State, prefix: str) -> tuple[str | None, dict[str, str]]:
        """The saved fit's solver (None if unfitted), and the key of each of its tensors."""
        header = read_header(saved.get(prefix + "_extra_state"), self._model_options())
        keys = {name: prefix + name for name in _TRAINABLE if header["solver"]}
        keys |= {name: f"{prefix}fitted.{name}" for name in header["buffers"]}
        if missing := [key for key in keys.values() if key not in saved]:
            raise ValueError(f"The state lacks {missing}. Load a whole state_dict.")
        resized = {*keys.values(), prefix + "_extra_state"}
        check_shapes(self.state_dict(prefix=prefix), {k: saved[k] for k in saved.keys() - resized})
        return header["solver"], keys

    @torch.no_grad()
    def _fit(self, options: Options, *data: Any) -> None:
        self._store(*fit_tasks(options, *data))

    def _store(self, state: State, solver: str) -> None:
        """Replace the fit, wholly or not at all. Optimisers keep their hold on W, w0 and b."""
        with torch.inference_mode(False), torch.no_grad():
            state = {n: t.clone(memory_format=torch.contiguous_format) for n, t in state.items()}
            fitted = nn.Module()
            for name in sorted(state.keys() - set(_TRAINABLE)):
                fitted.register_buffer(name, state[name])
            facts = {"solver": solver, "structure": _structure(self._options())}
            try:
                self._install(state, fitted, facts)
            except BaseException:  # an interrupt: finish, so that no mix of two fits remains
                self._install(state, fitted, facts)
                raise

    def _install(self, state: State, fitted: nn.Module, facts: dict[str, Any]) -> None:
        for name in _TRAINABLE:
            held, value = getattr(self, name), state[name]
            if held is not None and (held.shape, held.device) == (value.shape, value.device):
                held.data, held.grad = value, None
            else:
                setattr(self, name, nn.Parameter(value, name != "b" or bool(self.fit_bias)))
        self._place = torch.zeros((), device=state["b"].device)
        self.fitted, self._fit_facts = fitted, facts


_OPTION_NAMES = tuple(field.name for field in fields(Options))


def _plain(value: Any) -> Any:
    """An option as JSON. Tensors and modules are saved in entries of their own."""
    if isinstance(value, nn.Module | Tensor):
        return "<module>" if isinstance(value, nn.Module) else "<tensor>"
    if isinstance(value, np.generic):
        value = value.item()
    return "inf" if isinstance(value, Real) and value == float("inf") else value


def _structure(options: Options) -> list[Any]:
    """What a stored fit cannot be evaluated without."""
    kernel = [options.gamma, options.degree, options.coef0] if not options.linear else []
    return [_plain(value) for value in (options.gate, options.kernel, *kernel)]


def _make_room(layer: SupportingHyperplaneLayer, saved: State, prefix: str, *_: Any) -> None:
    """Before a load: check the header, and take on the saved fit's shapes and dtypes."""
    if not any(key.startswith(prefix) for key in saved):
        return  # a partial load that does not concern this layer
    solver, keys = layer._check_saved(saved, prefix)
    if solver is None:
        layer.W = layer.w0 = layer.b = None
        layer.fitted, layer._fit_facts = nn.Module(), {}
    else:
        layer._store(
            {name: saved[key].to(layer._place.device) for name, key in keys.items()}, solver
        )
