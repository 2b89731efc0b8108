"""What a head knows of its fit beside the tensors. It is saved as JSON."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .linear.losses import NUMBER_LOSSES, Huber, Logistic, Loss, NumberLoss, Pinball, Softmax

Table = dict[str, list[Any]]


class Conventions(NamedTuple):
    """Every constant that a prediction reads. Each fit saves its own, so these may be retuned."""

    gammas: Sequence[float] = (0.3, 1.0, 4.0)  # RBF features: exp(-gamma * squared distance)
    log_floor: float = 80.0  # the size of the log of 0: about where float32 ends
    log_depth: float = 12.0  # a float32 probability near 1 holds log-odds to about here
    log_range: float = 3.0  # the size of the log transform at that depth, where it is clipped
    least_probability: float = 1e-7  # added to an opinion pool, so that it always has a log
    crossed_classes: int = 30  # with more, or with more outputs in all than the next,
    crossed_outputs: int = 512  # a class does not read the outputs for other classes
    directed_classes: int = 30  # with more, a task gets no slopes in x
    furthest: float = 4.0  # deviations along a direction of x at which a task's slope levels off
    deviation_margin: float = 1.0  # deviations beyond the fit's range at which the gates are off
    fade_task_weights: bool = False  # whether a task's weights for regressors fade there too
    trims: Sequence[float] = (0.499, 0.2)  # off each end, for the median and the trimmed mean
    sharpness: Sequence[float] = (12.0, 4.0)  # of skill weights: see `regression/averages.py`
    most_flags: int = 16  # of more models with gaps, the gates see only the share that is silent


# Fits of formats 2 and 3 saved none. These are theirs, and never change.
_EARLIER = Conventions((0.3, 1.0, 4.0), 80.0, 12.0, 3.0, 1e-7, 30, 512, 30, 4.0, 1.0, True)
_EARLIER_LOSS = Huber(4.0)  # by which their regressions adapt


class ProblemType(NamedTuple):
    target: str  # "binary", "multiclass", "multilabel", "regression" or "quantiles"
    score_shape: tuple[int, ...]  # of one row's scores: (Z,) or (Z, K)
    classes: int  # the results of one row; 1 for "binary"
    columns: int  # of x; 0 without

    @property
    def numbers(self) -> bool:
        return self.target in ("regression", "quantiles")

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
        if self.numbers:
            raise ValueError("A regression has no probabilities. Call it for its predictions.")
        return logits.softmax(-1) if self.target == "multiclass" else logits.sigmoid()

    def with_classes(self, scores: Tensor) -> Tensor:
        return scores if len(self.score_shape) == 2 else scores[..., None]

    def gaps(self, scores: Tensor) -> Tensor:
        """Where scores (..., N, Z, K) are no answer, as (..., N, K or 1, Z). Columns that only
        make sense together are missing together."""
        gaps = scores.isnan().mT
        return gaps.any(-2, keepdim=True) if self.softmax or self.target == "quantiles" else gaps


class Metadata(NamedTuple):
    problem: ProblemType
    kinds: list[str]  # of each model's outputs
    quoted: list[str]  # the models' names, as messages quote them
    batch_shape: list[int]  # the leading dimensions
    tables: list[Table]  # of the settings, for each fit along those
    models: list[str] | None  # the names that the caller gave
    reports: list[Any] | None  # format 2 has none
    task_names: list[str] | None = None  # the known ids, if they are text
    conventions: Conventions = Conventions()
    loss_name: str | None = None  # for numbers, from format 4 on
    quantiles: list[float] | None = None
    gappy: list[bool] | None = None  # for each model, whether the fit saw gaps; None refuses them
    used: list[int] | None = None  # the models that it reads, if not all
    score_columns: list[str] | None = None  # the names of the frames' columns
    x_columns: list[str] | None = None
    clock: str | None = None  # "dates", "numbers" or "rows", from format 4 on

    @property
    def loss(self) -> Loss:
        if self.problem.numbers:
            return self.number_loss
        return (
            Softmax()
            if self.problem.target == "multiclass" and self.problem.width > 1
            else Logistic()
        )

    @property
    def number_loss(self) -> NumberLoss:
        if self.quantiles is not None:
            return Pinball(tuple(self.quantiles))
        return _EARLIER_LOSS if self.loss_name is None else NUMBER_LOSSES[self.loss_name]

    @property
    def flagged(self) -> list[int]:
        return [model for model, gappy in enumerate(self.gappy or []) if gappy]

    def of_used(self) -> "Metadata":
        """As if only the models in use had been given."""
        used, problem = self.used, self.problem
        if used is None:
            return self
        shape = (len(used), *problem.score_shape[1:])
        return Metadata(
            ProblemType(problem.target, shape, problem.classes, problem.columns),
            [self.kinds[model] for model in used],
            [self.quoted[model] for model in used],
            self.batch_shape,
            self.tables,
            None,
            None,
            self.task_names,
            self.conventions,
            self.loss_name,
            self.quantiles,
            None if self.gappy is None else [self.gappy[model] for model in used],
        )

    def to_json(self) -> dict[str, Any]:
        return dict(zip(_SAVED_AS, self, strict=True))

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Metadata":
        parts: list[Any] = [saved.get(key) for key in _SAVED_AS]
        target, score_shape, classes, columns = saved["form"]
        parts[0] = ProblemType(target, tuple(score_shape), classes, columns)
        at = _SAVED_AS.index("conventions")
        parts[at] = _EARLIER if parts[at] is None else Conventions(*parts[at])
        return cls(*parts)


# The header's key for each field of `Metadata`, in order. They never change.
_SAVED_AS = (
    "form",
    "kinds",
    "names",
    "tasks",
    "tables",
    "models",
    "reports",
    "task_names",
    "conventions",
    "loss",
    "quantiles",
    "gappy",
    "used",
    "score_columns",
    "x_columns",
    "clock",
)
