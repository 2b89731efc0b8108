"""Call a head with an estimator's options and arrays."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from ..explanation import Explanation
from ..head import ColumnHead, SHMHead, Source
from ..head.tasks import tasks_keyword
from .folds import SEARCH_FOLDS, SearchFolds, count_folds, is_count

PROBABILITY_SLACK = 1e-6  # of rounding, outside [0, 1]
FEW_ROWS = 10  # in a smaller batch, most rows may be unusual by chance
ABSURD = 2.0  # this far outside [0, 1], one row is enough


@dataclass(frozen=True)
class HeadInputs:
    """Rows with nothing left to encode."""

    x: np.ndarray  # (N, m), where m may be 0
    scores: np.ndarray  # (N, Z) or (N, Z, K)
    tasks: Any = None  # (N,) ids

    def tensors(self, device: Any = "cpu") -> tuple[Any, Any]:
        return _tensor(self.x if self.x.shape[1] else None, device), _tensor(self.scores, device)


@dataclass(frozen=True)
class HeadRows:
    """What the head is fitted on: rows of positive weight."""

    inputs: HeadInputs
    y: np.ndarray  # as `targets` gives it
    weight: np.ndarray
    folds: SearchFolds
    models: list[Source]


def head_options(estimator: Any, seed: int) -> dict[str, Any]:
    """Those that both kinds of head take."""
    names = "C", "gate", "gate_strength", "max_models"
    options = {name: getattr(estimator, name) for name in names}
    folds = count_folds(estimator.cv) if is_count(estimator.cv) else SEARCH_FOLDS
    gaps = estimator.allow_missing or getattr(estimator, "on_failure", None) == "skip"
    return options | {"allow_missing": gaps, "cv": folds, "random_state": seed}


def output_kinds(scores: np.ndarray) -> list[str]:
    """Outputs may be on any scale here, so what is no probability is not taken for a logit."""
    by_model = scores.reshape(*scores.shape[:2], -1)
    outside = (np.abs(by_model - 0.5) > 0.5 + PROBABILITY_SLACK).any((0, 2))
    return ["score" if each else "probability" for each in outside | np.isnan(by_model).all((0, 2))]


def new_head(classifier: Any, rows: HeadRows, kinds: list[str], seed: int) -> SHMHead:
    options = head_options(classifier, seed)
    # Not as output_kinds, which the head would take at their word even if a score runs backwards.
    models = [replace(model, kind=kind) for model, kind in zip(rows.models, kinds, strict=True)]
    classes = len(classifier.classes_)
    shared = rows.inputs.scores.ndim == 2 and (rows.y.ndim == 2 or classes > 2)
    head = ColumnHead(classes, **options) if shared else SHMHead(**options)
    return fit_on(classifier.device, head, replace(rows, models=models))


def fit_on(device: Any, head: Any, rows: HeadRows) -> Any:
    """Solves on the device, and returns the head on the CPU."""
    x, scores = rows.inputs.tensors(device)
    if head.gate == "paper" and x is None:
        raise ValueError("gate='paper' needs raw inputs that vary. Use another gate.")
    head.fit(
        x,
        scores,
        _tensor(rows.y, device),
        _tensor(rows.weight, device),
        groups=None if rows.folds.splits else _tensor(rows.folds.groups, device),
        splits=rows.folds.splits,
        tasks=rows.inputs.tasks,
        models=rows.models,
        time=rows.folds.times,
    )
    return head.cpu()


def update_head(
    head: Any, inputs: HeadInputs, y: np.ndarray, weight: np.ndarray, times: np.ndarray | None
) -> None:
    known = _tensor(y, "cpu"), _tensor(weight, "cpu")
    head.update(*inputs.tensors(), *known, time=times, tasks=inputs.tasks)


def within_range(kinds: list[str], scores: np.ndarray, names: list[str]) -> np.ndarray:
    """Outputs that lay in [0, 1] at the fit were taken for probabilities. New ones may not."""
    if not ((scores < 0) | (scores > 1)).any():
        return scores
    scores = scores.copy()
    for model, kind in enumerate(kinds):
        if kind != "probability":
            continue
        outputs = scores[:, model]
        beyond = np.nan_to_num(np.abs(outputs - 0.5) - 0.5).reshape(len(scores), -1).max(1)
        most = len(scores) >= FEW_ROWS and np.mean(beyond > PROBABILITY_SLACK) > 0.5
        if most or beyond.max() > ABSURD:
            which = "most do not now" if most else f"those of row {beyond.argmax()} lie far outside"
            warnings.warn(
                f"The outputs of {names[model]!r} lay in [0, 1] at the fit, but {which}, and count "
                "as 0 or 1. Check that they are of the same kind as then.",
                stacklevel=2,
            )
        scores[:, model] = outputs.clip(0, 1)
    return scores


@torch.inference_mode()
def ask_head(method: Callable[..., Any], inputs: HeadInputs, **options: Any) -> Any:
    """What the head, or a method of it, gives for these rows: an array, or a tuple of them."""
    found = method(*inputs.tensors(), **tasks_keyword(inputs.tasks), **options)
    return tuple(part.numpy() for part in found) if isinstance(found, tuple) else found.numpy()


@torch.no_grad()
def head_explanation(head: Any, inputs: HeadInputs, names: list[str]) -> Explanation:
    found = head.explain(*inputs.tensors(), tasks=inputs.tasks)
    parts = (found.weights, found.contributions, found.offset)
    return Explanation(names, *(part.contiguous().numpy() for part in parts))


@dataclass(frozen=True)
class SavedHead:
    """A head as plain data, for formats that know NumPy but not torch, such as skops."""

    kind: type
    options: dict[str, Any]
    state: dict[str, np.ndarray]

    @classmethod
    def of(cls, head: torch.nn.Module) -> Self:
        options = {name: value for name, value in vars(head).items() if name[0] != "_"}
        del options["training"]
        state = {key: tensor.cpu().numpy() for key, tensor in head.state_dict().items()}
        return cls(type(head), options, state)

    def restore(self) -> torch.nn.Module:
        head = self.kind(**self.options)
        head.load_state_dict({key: _tensor(array, "cpu") for key, array in self.state.items()})
        return head


def _tensor(array: np.ndarray | None, device: Any) -> Any:
    # A copy, as the array may be read-only or have negative strides.
    return None if array is None else torch.from_numpy(np.array(array)).to(device)
