"""What a solve finds, as a record, and as the named tensors that are saved."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ..solvers.batch import Batch
from .gates import Gate


@dataclass(frozen=True)
class Optimum(Batch):
    """`Solution` documents most fields. They are float64: in a kernel expansion, terms cancel."""

    W: Tensor  # (..., r, Z), or one column for each row of `support`
    w0: Tensor  # (..., r)
    b: Tensor
    alpha: Tensor  # (..., N), in the dtype that the user gets results in
    total_weight: Tensor
    status: Tensor
    objective: Tensor
    gap: Tensor
    steps: Tensor
    approximate: Tensor
    compiled: Tensor
    support: Tensor | None = None  # (..., landmarks, Z), under a nonlinear kernel
    gamma: Tensor | None = None  # (..., 1, 1), under gamma="scale"


_OPTIMUM_NAMES = tuple(field.name for field in fields(Optimum))


def to_tensors(gate: Gate, optimum: Optimum) -> dict[str, Tensor]:
    return {name: t for name, t in (vars(gate) | vars(optimum)).items() if t is not None}


def from_tensors(kind: type[Gate], tensors: Mapping[str, Tensor]) -> tuple[Gate, Optimum]:
    """Format 1 has no `compiled`, and may have been cast to a narrower dtype."""
    wide = {
        name: t.double() if t.is_floating_point() and name != "alpha" else t
        for name, t in tensors.items()
    }
    if "compiled" not in wide:
        wide["compiled"] = torch.zeros_like(wide["approximate"])
    gate = kind(**{name: t for name, t in wide.items() if name not in _OPTIMUM_NAMES})
    return gate, Optimum(**{name: t for name, t in wide.items() if name in _OPTIMUM_NAMES})
