"""The steps of one call: check the input, plan, solve in chunks, and report what failed."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import raise_failures, warn_unconverged
from ..shards import Shards
from . import dual
from .gates import State
from .inputs import Tasks, prepare, result_dtype
from .options import Options
from .planning import Plan, make_plan


def fit_tasks(
    options: Options, x: Any, y: Any, labels: Any, sample_weight: Any, shards: Shards
) -> tuple[State, str]:
    """A `Solution`'s tensors, and the name of the solver that found them."""
    with shards.together(y.device if isinstance(y, Tensor) else torch.device("cpu")):
        options.check()
        tasks = prepare(options, x, y, labels, sample_weight, shards)
        (rows, inputs), outputs = tasks.x.shape[-2:], tasks.y.shape[-1]
        plan = make_plan(options, shards.largest(rows, tasks.y.device), inputs, outputs, shards)
        if options.on_failure == "raise" and shards.group is None:
            raise_failures(tasks.status)  # before the work, not only after it
        with torch.autocast(tasks.y.device.type, enabled=False):
            state, solver = _in_chunks(tasks, options, plan, shards)
    if options.on_failure == "raise":
        raise_failures(state["status"])
    warn_unconverged(state["status"])
    dtype = torch.promote_types(result_dtype(tasks.x, tasks.y), torch.float32)
    state["alpha"] = state["alpha"][..., : np.shape(labels)[-1]].to(dtype)  # an empty shard's too
    return state, solver


def _in_chunks(tasks: Tasks, options: Options, plan: Plan, shards: Shards) -> tuple[State, str]:
    shape = tasks.status.shape
    if shape.numel() <= plan.tasks_at_once:
        return dual.solve(tasks, options, plan, shards)
    dim = max(range(len(shape)), key=shape.__getitem__)
    size = max(1, plan.tasks_at_once * shape[dim] // shape.numel())
    parts = (_in_chunks(part, options, plan, shards) for part in tasks.split(dim, size))
    states, solvers = zip(*parts, strict=True)
    state = {name: torch.cat([each[name] for each in states], dim) for name in states[0]}
    return state, max(solvers, key=plan.solvers.index)
