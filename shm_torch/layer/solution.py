"""The fitted planes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import Status, describe
from ..explanation import Explanation
from ..shards import Shards
from ..solvers.design import block_entries
from ..tracing import in_graph, readable, without_autocast
from .gates import Gate, PaperGate
from .inputs import as_tensor, embed, require_matrix, result_dtype, task_shape, to_signs
from .optimum import Optimum, from_tensors, to_tensors
from .options import Options, as_float64
from .planes import Planes

SMALLEST_BLOCK = 256  # rows; below that, a block's calls cost more than its arithmetic


class Solution:
    """The optimum of a batch of tasks: h(x, y) = g(x)' W phi(y) + w0' g(x) + b.

    Call it for margins. `SupportingHyperplaneLayer.solve` makes it; everything it returns is
    differentiable. Its leading dimensions, `...` below, are those of the tasks.

    Attributes:
        solver: The solver that ran, "lowrank" or "qpth".
        status: (...) `Status` codes.
        gap: (...) the duality gap, as a share of the objective.
        objective: (...) the optimal value of eq. 8.1, without a gradient.
        steps: (...) the Newton steps taken. qpth does not report its own.
        approximate: (...) whether the kernel was approximated.
        compiled: (...) whether the solver's compiled code found the answer.
    """

    def __init__(self, options: Options, gate: Gate, optimum: Optimum, solver: str) -> None:
        self._options, self._gate, self._optimum = options, gate, optimum
        self.solver = solver
        self.status, self.gap, self.objective = optimum.status, optimum.gap, optimum.objective
        self.steps, self.approximate = optimum.steps, optimum.approximate
        self.compiled = optimum.compiled

    @property
    def _state(self) -> dict[str, Tensor]:
        return to_tensors(self._gate, self._optimum)

    def __getstate__(self) -> dict[str, Any]:
        """Named tensors, as in a state_dict, so that a pickle does not depend on the records."""
        return {"_options": self._options, "_state": self._state, "solver": self.solver}

    def __setstate__(self, state: dict[str, Any]) -> None:
        options = state["_options"]
        Solution.__init__(
            self, options, *from_tensors(options.gating, state["_state"]), state["solver"]
        )

    @property
    def alpha(self) -> Tensor:
        """(..., N) the multipliers, 0 on all but the support rows."""
        return self._optimum.alpha

    @property
    def W(self) -> Tensor:
        """(..., len(g), Z); under a nonlinear kernel, one column for each landmark."""
        return self._optimum.W.to(self.alpha.dtype)

    @property
    def w0(self) -> Tensor:
        """(..., len(g))"""
        return self._optimum.w0.to(self.alpha.dtype)

    @property
    def b(self) -> Tensor:
        """(...)"""
        return self._optimum.b.to(self.alpha.dtype)

    @property
    def converged(self) -> Tensor:
        """(...) whether the task passed its optimality check."""
        return self.status == int(Status.CONVERGED)

    @property
    def failures(self) -> dict[tuple[int, ...], str]:
        """Why each task that did not converge failed, under its index."""
        return describe(self.status, ~self.converged)

    def __repr__(self) -> str:
        converged = f"{int(self.converged.sum())}/{self.status.numel()}"
        tasks = tuple(self.status.shape)
        return f"Solution({tasks=}, converged={converged}, solver={self.solver!r})"

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """Margins (..., M) of x (..., M, m) and y (..., M, Z). Positive means class +1."""
        x, y = self._query(x, y)
        dtype = result_dtype(x, y)
        with without_autocast(y.device):
            planes = self._planes(dtype, self._optimum.b)
            size = None if in_graph() else self._block_rows(x)
            if size is None or y.shape[-2] <= size:
                margins = planes.margins(x, self._phi(y))
            else:
                blocks = zip(x.split(size, -2), y.split(size, -2), strict=True)
                margins = torch.cat([planes.margins(x, self._phi(y)) for x, y in blocks], -1)
        return _checked(margins.to(dtype), x=x, y=y)

    def gate(self, x: Tensor) -> Tensor:
        """The gate g(x), of shape (..., M, len(g))."""
        x = self._gate_input(x, self.status.ndim)
        g = self._gate(x.double()).to(result_dtype(x))
        if not isinstance(self._gate, PaperGate):  # tasks that share a gate each get a view of it
            g = torch.broadcast_tensors(g, self.status[..., None, None])[0]
        return _checked(g, x=x)

    def planes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's plane: margin == (normal * y).sum(-1) + offset. For the linear kernel."""
        if not self._options.linear:
            raise ValueError(
                "Under a nonlinear kernel the margin is not a plane in y, so base models have no "
                "weights of their own. Fit with kernel='linear'."
            )
        planes = self._plane_rows(x, self._optimum.b)
        return planes[..., :-1], planes[..., -1]

    def supporting_planes(self, x: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Eq. 6.1: the planes moved to each row's side of the margin.

        A training row with 0 < alpha < C lies on its own: (normal * y).sum(-1) + offset == 0.
        """
        normal, offset = self.planes(x)
        return normal, offset - _signs(labels, torch.ones_like(offset)).to(offset.dtype)

    def distances(self, x: Tensor, y: Tensor) -> Tensor:
        """Eq. 2.3: the margins over the length of [w0' g(x), g(x)' W]."""
        margins = self(x, y)
        planes = self._plane_rows(x, torch.zeros_like(self._optimum.b), torch.float64)
        return (margins / self._squared_lengths(planes).sqrt()).to(margins.dtype)

    def explain(self, x: Tensor, y: Tensor, names: Sequence[str] | None = None) -> Explanation:
        """Each base model's weight and contribution, row by row. For the linear kernel."""
        normal, offset = self.planes(x)
        _, y = self._query(x, y)
        names = [f"y{index}" for index in range(y.shape[-1])] if names is None else list(names)
        if len(names) != y.shape[-1]:
            raise ValueError(f"Got {len(names)} names for the {y.shape[-1]} columns of y.")
        return Explanation(names, normal, _checked(normal * y, y=y), offset)

    def primal_loss(
        self, x: Tensor, y: Tensor, labels: Tensor, sample_weight: Tensor | None = None
    ) -> Tensor:
        """Eq. 8.1 for each task: the penalty on W and w0, plus C times the hinge losses.

        The penalty counts in proportion to these rows' weight, so the losses of an epoch's
        mini-batches add up to the objective.
        """
        margins = self(x, y)
        C = as_float64(self._options.C, margins)
        if readable(C) and C.isinf().any():
            raise ValueError("The hard margin has no finite primal loss. Set a finite layer.C.")
        weight = torch.ones_like(margins)
        if sample_weight is not None:
            weight = as_tensor("sample_weight", sample_weight, margins)
            task_shape(margins.shape[-1], y=margins.shape, sample_weight=weight.shape)
        weight = self._without_failed(weight[..., None])[..., 0]
        if readable(weight) and not (weight.isfinite() & (weight >= 0)).all():
            raise ValueError(
                "sample_weight has negative, NaN or infinite values. Use finite weights >= 0."
            )
        hinge = (1 - _signs(labels, weight) * margins).relu()
        whitened = self._gate.penalised(self._coefficients())
        share = weight.double().sum(-1) / self._optimum.total_weight
        loss = share * self._squared_lengths(whitened).sum(-1) / 2 + C * (weight * hinge).sum(-1)
        loss = loss.where(self.status <= int(Status.NOT_CONVERGED), 0)
        return loss.to(torch.promote_types(margins.dtype, torch.float32))

    def _coefficients(self) -> Tensor:
        return torch.cat([self._optimum.W, self._optimum.w0[..., None]], -1)

    def _planes(self, dtype: torch.dtype, b: Tensor) -> Planes:
        exact = dtype == torch.float64 or not (self._gate.affine and self._options.linear)
        return Planes.of(
            self._gate, self._coefficients(), b, torch.float64 if exact else torch.float32
        )

    def _block_rows(self, x: Tensor) -> int:
        width = self.status.numel() * max(x.shape[-1], *self._optimum.W.shape[-2:])
        return max(SMALLEST_BLOCK, block_entries(x.device) // width)

    def _phi(self, y: Tensor) -> Tensor:
        support = self._optimum.support
        if support is None:
            return y.mT
        return self._options.kernel_matrix(y.double(), support, self._optimum.gamma).mT

    def _squared_lengths(self, planes: Tensor) -> Tensor:
        normal = paired = planes[..., :-1]
        if self._optimum.support is not None:
            paired = normal @ self._phi(self._optimum.support)
        return (normal * paired).sum(-1) + planes[..., -1].square()

    def _plane_rows(self, x: Tensor, b: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        x = self._gate_input(x, self.status.ndim)
        dtype = dtype or result_dtype(x)
        with without_autocast(x.device):
            return _checked(self._planes(dtype, b).at(x).mT.to(dtype), x=x)

    def _gate_input(self, x: Any, task_dims: int) -> Tensor:
        x = embed(self._options.gate, as_tensor("x", x, self.status), task_dims)
        x = self._conform("x", x, self._gate.inputs)
        return x if self._gate.affine else _checked(x, x=x)

    def _query(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        y = as_tensor("y", y, self.status)
        support = self._optimum.support
        y = self._conform("y", y, (self._optimum.W if support is None else support).shape[-1])
        x = self._gate_input(x, y.ndim - 2)
        task_shape(y.shape[-2], x=x.shape[:-1], y=y.shape[:-1])
        return x, y if self._options.linear else _checked(y, y=y)

    def _conform(self, name: str, values: Tensor, width: int) -> Tensor:
        require_matrix(name, values)
        if values.shape[-1] != width:
            raise ValueError(
                f"{name} has {values.shape[-1]} columns, but the head was fitted on {width}. Pass "
                "the same columns, in the same order."
            )
        task_shape(1, **{name: (*values.shape[:-2], 1)}, fitted=(*self.status.shape, 1))
        return self._without_failed(values)

    def _without_failed(self, values: Tensor) -> Tensor:
        if self._options.on_failure == "report":  # a task without a result may hold anything
            return values.where((self.status <= int(Status.NOT_CONVERGED))[..., None, None], 0)
        return values


def _signs(labels: Any, weight: Tensor) -> Tensor:
    labels = as_tensor("labels", labels, weight)
    task_shape(weight.shape[-1], labels=labels.shape, y=weight.shape)
    signs, bad = to_signs(labels, weight > 0, Shards())
    if readable(bad) and bad.any():
        raise ValueError("labels must be -1/+1, 0/1 or bool. For more classes use SHMHead.")
    return signs


def _checked(result: Tensor, **sources: Tensor) -> Tensor:
    """A bad input spoils the result, so one look at that is enough. Graphs and vmap skip it."""
    if not readable(result) or result.detach().sum().isfinite():
        return result
    for name, values in sources.items():
        if not values.isfinite().all():
            index = (~values.isfinite()).nonzero()[0].tolist()
            raise ValueError(f"{name} has a NaN or infinite value at {index}. Impute or drop it.")
    if not result.isfinite().all():
        raise ValueError(
            f"The result is not finite in {result.dtype}. Pass the inputs in a wider dtype, and "
            "check that training has not left NaN in the head's parameters."
        )
    return result
