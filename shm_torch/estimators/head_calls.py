"""Call `SHMHead` with an estimator's options and arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..head import ColumnHead, SHMHead, Source
from .folds import SEARCH_FOLDS, Folds, count_folds, is_count


@dataclass(frozen=True)
class HeadRows:
    """What the head is fitted on: rows of positive weight, with nothing left to encode."""

    x: np.ndarray  # (N, m)
    scores: np.ndarray  # (N, Z) or (N, Z, K)
    output_kinds: list[str]
    labels: np.ndarray  # class indices (N,), or 0/1 for each label (N, K)
    weight: np.ndarray
    folds: Folds
    names: list[str] | None = None  # of the models, for messages
    representative: bool = False  # the base models learnt from these rows, and know no others


def check_head_options(estimator: Any) -> None:
    """Before anything costly is fitted."""
    SHMHead(estimator.C, estimator.gate, estimator.gate_strength)
    if is_count(estimator.cv):
        count_folds(estimator.cv)


def new_head(classifier: Any, rows: HeadRows, seed: int) -> SHMHead:
    """Solves on the classifier's device, and returns the head on the CPU."""
    gated, classes = rows.x.shape[1] > 0, len(classifier.classes_)
    if classifier.gate == "paper" and not gated:
        raise ValueError("gate='paper' needs raw inputs that vary. Use another gate.")
    options = {name: getattr(classifier, name) for name in ("C", "gate", "gate_strength")}
    options["cv"] = count_folds(classifier.cv) if is_count(classifier.cv) else SEARCH_FOLDS
    options |= {"output_kinds": rows.output_kinds, "random_state": seed}
    shared = rows.scores.ndim == 2 and (rows.labels.ndim == 2 or classes > 2)
    head = ColumnHead(classes, **options) if shared else SHMHead(**options)

    def tensor(array: np.ndarray | None) -> Any:
        return None if array is None else torch.from_numpy(np.array(array)).to(classifier.device)

    models = [Source(name, None, rows.representative) for name in rows.names or ()] or None
    head.fit(
        tensor(rows.x if gated else None),
        tensor(rows.scores),
        tensor(rows.labels),
        tensor(rows.weight),
        groups=None if rows.folds.splits else tensor(rows.folds.groups),
        splits=rows.folds.splits,
        models=models,
    )
    return head.cpu()


@torch.no_grad()
def head_margins(head: SHMHead, x: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return head(*_tensors(x, scores)).numpy()


@torch.no_grad()
def head_parts(
    head: SHMHead, x: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, contributions and offset of an `Explanation`."""
    found = head.explain(*_tensors(x, scores))
    parts = (found.weights, found.contributions, found.offset)
    weights, contributions, offset = (part.contiguous().numpy() for part in parts)
    return weights, contributions, offset


def _tensors(x: np.ndarray, scores: np.ndarray) -> tuple[torch.Tensor | None, torch.Tensor]:
    inputs = torch.from_numpy(np.array(x)) if x.shape[1] else None
    return inputs, torch.from_numpy(np.array(scores))
