"""The steps of one call: check the input, plan, fit the gate, solve, and report what failed."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import raise_failures, warn_unconverged
from ..shards import Shards
from ..tracing import is_mapped, without_autocast
from . import dual
from .gates import Gate, LinearGate
from .inputs import Tasks, prepare, result_dtype
from .moments import Measure
from .optimum import Optimum
from .options import Options
from .planning import SolvePlan, make_plan

_Part = tuple[Gate, Optimum]


class Solved(NamedTuple):
    gate: Gate
    optimum: Optimum
    solver: str


def fit_tasks(
    options: Options, x: Any, y: Any, labels: Any, sample_weight: Any, shards: Shards
) -> Solved:
    given = [t for t in (y, x, labels, sample_weight, options.C) if isinstance(t, Tensor)]
    with shards.together(given[0].device if given else torch.device("cpu")):
        _refuse_vmap(*given)
        options.check()
        tasks = prepare(options, x, y, labels, sample_weight, shards)
        _refuse_vmap(tasks.x, tasks.strength)
        (rows, inputs), outputs = tasks.x.shape[-2:], tasks.y.shape[-1]
        plan = make_plan(options, shards.largest(rows, tasks.y.device), inputs, outputs, shards)
        if options.on_failure == "raise" and shards.group is None:
            raise_failures(tasks.status)  # before the work, not only after it
        with without_autocast(tasks.y.device):
            gate, optimum = _Job(options, plan, shards).fit(tasks)
            gate, optimum = _finish(gate, optimum, shards)
    if optimum.status.any():
        if options.on_failure == "raise":
            raise_failures(optimum.status)
        warn_unconverged(optimum.status)
    dtype = torch.promote_types(result_dtype(tasks.x, tasks.y), torch.float32)
    alpha = optimum.alpha[..., : np.shape(labels)[-1]].to(dtype)  # an empty shard's too
    return Solved(gate, replace(optimum, alpha=alpha), plan.solver)


def _refuse_vmap(*tensors: Tensor) -> None:
    if any(map(is_mapped, tensors)):
        raise RuntimeError(
            "A solve cannot run under vmap, and need not: leading dimensions of its inputs are "
            "independent tasks. Pass the whole batch to solve() or fit()."
        )


def _finish(gate: Gate, optimum: Optimum, shards: Shards) -> tuple[Gate, Optimum]:
    """Bring W into the gate's own coordinates, and give all ranks the same bits."""
    gate, W, w0 = gate.finish(optimum.W, optimum.w0)
    optimum = replace(optimum, W=W, w0=w0)
    if shards.size == 1:
        return gate, optimum
    shared = replace(optimum, alpha=optimum.b).map(shards.agree)  # alpha is the rank's own
    return gate.map(shards.agree), replace(shared, alpha=optimum.alpha)


@dataclass(frozen=True)
class _Job:
    """Works through a batch in parts that fit in memory. No gate is fitted twice."""

    options: Options
    plan: SolvePlan
    shards: Shards

    def fit(self, tasks: Tasks) -> _Part:
        gates = self._gate_shape(tasks)
        if tasks.status.numel() > self.plan.tasks_at_once and gates.numel() > 1:
            dim, parts = self._split(tasks, gates)
            return self._join([self.fit(part) for part in parts], dim)
        options, x = self.options, tasks.x.double()
        measure = Measure.of(tasks.weight, self.shards)
        if options.ungated:
            return self._solve(tasks, measure, *LinearGate.closed(x, measure, options.gate_rank))
        g, gate = options.gating.fit(x, measure, tasks.strength, options.gate_rank)
        del x
        return self._solve(tasks, measure, g, gate)

    def _solve(self, tasks: Tasks, measure: Measure, g: Tensor, gate: Gate) -> _Part:
        if tasks.status.numel() <= self.plan.tasks_at_once:
            return gate, dual.solve(tasks, g, measure, self.options, self.plan)
        dim, parts = self._split(tasks, tasks.status.shape)
        return self._join([self._solve(part, measure, g, gate) for part in parts], dim)

    def _gate_shape(self, tasks: Tasks) -> torch.Size:
        sizes = tasks.x.shape[:-2], tasks.weight.shape[:-1], tasks.strength.shape
        return torch.Size(map(max, *sizes))

    def _split(self, tasks: Tasks, sizes: tuple[int, ...]) -> tuple[int, list[Tasks]]:
        """Along the dimension in which `sizes` is largest."""
        dim, shape = sizes.index(max(sizes)), tasks.status.shape
        return dim, tasks.split(dim, max(1, self.plan.tasks_at_once * shape[dim] // shape.numel()))

    def _join(self, parts: list[_Part], dim: int) -> _Part:
        gates, optima = zip(*parts, strict=True)
        lengths = [optimum.status.shape[dim] for optimum in optima]

        def join(*tensors: Tensor) -> Tensor:
            whole = [
                tensor.expand(*tensor.shape[:dim], length, *tensor.shape[dim + 1 :])
                for tensor, length in zip(tensors, lengths, strict=True)
            ]
            return torch.cat(whole, dim)

        gate = gates[0] if gates[0] is gates[1] else gates[0].map(join, *gates[1:])
        return gate, optima[0].map(join, *optima[1:])
