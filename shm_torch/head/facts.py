"""What a head knows of its fit beside the tensors. It is saved as JSON, under these names."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

Table = dict[str, list[Any]]


class Form(NamedTuple):
    """The problem that a head was fitted to."""

    target: str  # "binary", "multiclass", "multilabel" or "regression"
    score_shape: tuple[int, ...]  # of one row's scores: (Z,) or (Z, K)
    classes: int  # the results of one row; 1 for "binary"
    columns: int  # of x; 0 without

    @property
    def softmax(self) -> bool:
        """Whether each model's columns share one probability."""
        return self.target == "multiclass" and len(self.score_shape) == 2

    @property
    def exclusive_logs(self) -> bool:
        return self.softmax and self.classes > 2

    @property
    def mirrored(self) -> bool:
        """Whether two columns of logits stand for one log-odds."""
        return self.target == "multiclass" and self.classes == 2

    @property
    def bare(self) -> bool:
        """Whether a row's one result has no dimension of its own."""
        return self.target in ("binary", "regression") and len(self.score_shape) == 1

    @property
    def width(self) -> int:
        """How many values a formula gives for a row."""
        return 1 if self.mirrored else self.classes

    def shaped(self, values: Tensor) -> Tensor:
        """A formula's values (..., N, width), shaped like one base model's outputs."""
        if self.mirrored:
            return torch.cat([-values, values], -1) / 2
        return values[..., 0] if self.bare else values

    def probabilities(self, logits: Tensor) -> Tensor:
        if self.target == "regression":
            raise ValueError("A regression has no probabilities. Call it for its predictions.")
        return logits.softmax(-1) if self.target == "multiclass" else logits.sigmoid()

    def with_classes(self, scores: Tensor) -> Tensor:
        return scores if len(self.score_shape) == 2 else scores[..., None]


class Facts(NamedTuple):
    form: Form
    kinds: list[str]  # of each model's outputs
    names: list[str]  # of the models, as messages quote them
    tasks: list[int]  # the leading dimensions
    tables: list[Table]  # of each task's candidates
    models: list[str] | None  # the names that the caller gave
    reports: list[Any] | None  # each task's; format 2 has none
    task_names: list[str] | None = None  # the known ids, if they are text

    @classmethod
    def read(cls, saved: Mapping[str, Any]) -> "Facts":
        target, score_shape, classes, columns = saved["form"]
        form = Form(target, tuple(score_shape), classes, columns)
        kinds, names, tasks, tables = (
            saved["kinds"],
            saved["names"],
            saved["tasks"],
            saved["tables"],
        )
        later = saved.get("models"), saved.get("reports"), saved.get("task_names")
        return cls(form, kinds, names, tasks, tables, *later)
