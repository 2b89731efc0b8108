"""Keep the models' outputs, and fit on them again without running those models."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .gate import plan as gate
from .inputs import forms
from .inputs.batches import LabelledBatch, to_array
from .inputs.cutting import Cut
from .inputs.queries import at_length
from .models.adapter import Adapter, Target
from .models.failures import tell_of
from .models.named_outputs import as_lists, as_values, find_answers, is_named, is_silent
from .models.outputs import find_tensor
from .models.pool import GATE, Pass, Pool
from .models.scikit_learn import Estimator
from .models.tap import Tap
from .sampling import concatenate, take

SPREAD_ROWS = 5  # that are checked, beside those of a model's highest and lowest output
TOLERANCE = 2e-3  # of the outputs' spread: other batches and devices round differently
ROUNDINGS = 8  # the same, in units of a narrow dtype's precision


def gather(pool: Pool, batches: Iterable[tuple[Cut | None, Any]], target: Target) -> dict[str, Any]:
    """What `SHMEnsemble.outputs` returns: tensors on the CPU, and lists for what is no number."""
    parts: dict[str, list[Any]] = {}
    order = []
    for cut, x in batches:
        done = pool.run(x, target)
        tell_of(done.failures, "it is left out of the outputs", bool(done.outputs))
        pool = replace(pool, unused=[*pool.unused, *done.failures])
        for name, output in _storable(done, _has_positions(done.outputs.values())).items():
            parts.setdefault(name, []).append(
                output.cpu() if isinstance(output, Tensor) else output
            )
        order += [cut] if isinstance(cut, np.ndarray) else []
    names = pool.in_use() + [GATE] * (len(parts.get(GATE, ())) == len(parts[pool.in_use()[0]]))
    joined = {name: _joined(name, parts[name], pool.pads_left()) for name in names}
    if order:
        joined = {
            name: take(each, np.concatenate(order).argsort()) for name, each in joined.items()
        }
    return {name: _plain(each) for name, each in joined.items()}


class StoredOutputs:
    """Stands in for some models in one fit, and checks a few rows against them as they pass."""

    def __init__(self, outputs: Any, pool: Pool, timed: bool) -> None:
        """If the models are to be `timed`, all of them run on the rows that are checked."""
        if not isinstance(outputs, Mapping):
            raise ValueError(
                f"outputs is {forms.describe(outputs)}. Pass the dict from ensemble.outputs(x)."
            )
        names = [*pool.models, *[GATE] * (pool.gate is not None)]
        self._given = {name: outputs[name] for name in names if name in outputs}
        self._timed, self._pooling = timed, gate.GatePlan()
        self._columns: dict[str, Any] = {}
        self._checked: dict[str, set[int]] = {}
        self.times: list[tuple[int, dict[str, float]]] = [] if timed else [(1, {})]

    def run(self, pool: Pool, batch: LabelledBatch, rows: np.ndarray, target: Target) -> Pass:
        """As `Pool.run`, for the batch that has these rows."""
        if not self._columns:
            self._read(pool, target, int(rows[0]))
        self.require_rows(int(rows.max()) + 1, at_least=True)
        for place, row in enumerate(rows.tolist()):
            if names := [name for name, checked in self._checked.items() if row in checked]:
                x = forms.take_rows(batch.x, slice(place, place + 1))
                self._check(pool, x, row, names, target)

        live = [name for name in pool.in_use() if name not in self._columns]
        has_gate = GATE not in self._columns
        done = pool.run(batch.x, target, _with_host(pool, live, has_gate), has_gate)
        found = {name: take(column, rows) for name, column in self._columns.items()}
        if batch.labels.ndim > 1 and _has_tokens(batch.x):
            lengths = [out.shape[1] for out in done.outputs.values() if out.ndim == 3]
            length = max(lengths or [batch.labels.shape[1]])
            found = {name: _cropped(each, length, pool) for name, each in found.items()}
        found = forms.move(found, done.device)
        features, found = found.pop(GATE, done.features), found | done.outputs
        outputs = {
            name: found[name]
            for name in pool.in_use()
            if name in found and name not in done.failures
        }
        return replace(done, outputs=outputs, features=features)

    def pooled(self, plan: gate.GatePlan) -> gate.GatePlan:
        """A plan for the stored features, as one that also pools live ones over their tokens."""
        return replace(self._pooling, parts=plan.parts) if self._pooling.pools_tokens else plan

    def require_rows(self, rows: int, at_least: bool = False) -> None:
        for name, column in self._columns.items():
            if len(column) < rows or (len(column) > rows and not at_least):
                raise ValueError(
                    f"outputs[{name!r}] has {len(column)} rows, but x has "
                    f"{'more' if at_least else rows}. Store the outputs of the same x."
                )

    def _read(self, pool: Pool, target: Target, first: int) -> None:
        for name, given in self._given.items():
            column = self._columns[name] = _as_live(name, pool.models.get(name), given, target)
            spread = np.linspace(0, len(column) - 1, SPREAD_ROWS).astype(int)
            self._checked[name] = {first, *spread.tolist(), *_extreme_rows(column)}

    def _check(self, pool: Pool, x: Any, row: int, names: list[str], target: Target) -> None:
        def run(seconds: dict[str, float] | None) -> tuple[Pass, dict[str, Any]]:
            models = pool.in_use() if self._timed else [name for name in names if name != GATE]
            has_gate = self._timed or GATE in names
            done = pool.run(x, target, _with_host(pool, models, has_gate), has_gate, seconds)
            return done, _storable(done, GATE in names and self._columns[GATE].ndim > 2)

        seconds: dict[str, float] = {}
        done, live = run(seconds)
        self.times.append((1, seconds))
        if GATE in names and self._columns[GATE].ndim == 2 and not self._pooling.pools_tokens:
            self._pooling = gate.plan_pooling(done)
        for name in names:
            column = self._columns[name]
            stored = column[row : row + 1]
            if name in live and live[name].ndim == 3 and _has_tokens(x):
                stored = _cropped(stored, live[name].shape[1], pool)
            if name in live and _agree(stored, live[name], column):
                continue
            if name in live and _agree(run(None)[1].get(name), live[name], column):
                raise ValueError(
                    f"outputs[{name!r}] is not what {name!r} gives for row {row} of x. The model "
                    "has changed since, or the rows are others or in another order. Store its "
                    "outputs again, or leave them out."
                )
            reason = "differs from call to call" if name in live else "has failed"
            warnings.warn(
                f"outputs[{name!r}] cannot be checked, as {name!r} {reason}.", stacklevel=2
            )
            self._checked[name] = set()


def _with_host(pool: Pool, names: list[str], has_gate: bool) -> list[str]:
    """A layer's features need its model to run."""
    host = pool.gate.model if has_gate and isinstance(pool.gate, Tap) else None
    return [name for name in pool.in_use() if name in names or name == host]


def _has_positions(outputs: Iterable[Any]) -> bool:
    return any(output.ndim > 2 for output in outputs)


def _has_tokens(x: Any) -> bool:
    return bool(gate.token_shapes(x)) or any(map(forms.is_text, forms.leaves(x).values()))


def _storable(done: Pass, keeps_tokens: bool) -> dict[str, Any]:
    if done.features is None:
        return done.outputs
    pooling = gate.GatePlan() if keeps_tokens else gate.plan_pooling(done)
    return done.outputs | {GATE: gate.sources(done, pooling)[""]}


def _cropped(values: Any, length: int, pool: Pool) -> Any:
    return at_length(values, length, pool.pads_left()) if values.ndim == 3 else values


def _joined(name: str, parts: list[Any], pads_left: bool) -> Any:
    if parts[0].ndim == 3:
        length = max(part.shape[1] for part in parts)
        parts = [at_length(part, length, pads_left) for part in parts]
    if len({part.shape[1:] for part in parts if isinstance(part, Tensor)}) > 1:
        raise ValueError(f"The outputs of {name!r} differ in size, so they do not make one tensor.")
    return concatenate(parts)


def _plain(output: Any) -> Any:
    """In types that `torch.load(weights_only=True)` takes."""
    if isinstance(output, Tensor):
        return output.clone()  # a view would save all of its base
    if is_named(output):
        return as_lists(output)
    return torch.from_numpy(output) if output.dtype.kind in "biuf" else output.tolist()


def _as_live(name: str, model: Adapter | None, given: Any, target: Target) -> Any:
    """A stored output in the type that the model's adapter gives."""
    if isinstance(model, Estimator) and target != "values":
        return to_array(given)
    if (tensor := find_tensor(given, ())) is not None and tensor.ndim:
        return tensor.detach()
    if (answers := find_answers(given)) is not None:
        return torch.from_numpy(as_values(answers)) if target == "values" else answers
    raise ValueError(f"outputs[{name!r}] is {forms.describe(given)}, and no output for each row.")


def _is_numeric(values: Any) -> bool:
    return isinstance(values, Tensor) or values.dtype.kind in "biuf"


def _extreme_rows(column: Any) -> list[int]:
    """Where most outputs are alike, only the rare ones show that rows have moved."""
    if not _is_numeric(column):
        _, first, counts = np.unique(list(map(str, column)), return_index=True, return_counts=True)
        return [int(first[counts.argmin()])]
    values = to_array(column).reshape(len(column), -1)[:, -1].astype(float)
    return [] if np.isnan(values).all() else [int(np.nanargmin(values)), int(np.nanargmax(values))]


def _agree(first: Any, second: Any, column: Any) -> bool:
    """Whether two outputs for one row are equal, but for rounding. `column` gives their scale."""
    if first is None:
        return False
    if is_named(first) and is_named(second):
        own, other = first[0] or {}, second[0] or {}
        return own.keys() == other.keys() and all(abs(own[k] - other[k]) <= TOLERANCE for k in own)
    if is_named(first) or is_named(second):  # one is None
        return all(is_silent(e) or (_is_numeric(e) and e.isnan().all()) for e in (first, second))
    if not (_is_numeric(first) and _is_numeric(second)):
        return to_array(first).tolist() == to_array(second).tolist()
    floats = [e.dtype for e in (first, second) if isinstance(e, Tensor) and e.is_floating_point()]
    precision = ROUNDINGS * max(torch.finfo(dtype).eps for dtype in [torch.float32, *floats])
    sample = to_array(column[:: max(1, len(column) // 1000)]).astype(float)
    finite = np.unique(sample[np.isfinite(sample)])
    spread = np.diff(np.quantile(finite, [0.1, 0.9]))[0] / 2 if finite.size else 0.0
    own, other = (to_array(each).astype(float).ravel() for each in (first, second))
    allowed = max(TOLERANCE, precision) * spread
    return own.shape == other.shape and np.allclose(own, other, precision, allowed, equal_nan=True)
