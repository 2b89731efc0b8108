"""The self-tuning head for regression."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..arguments import Source
from ..base import Head
from ..conformal import interval
from ..job import Job
from ..linear.losses import NUMBER_LOSSES
from ..metadata import Metadata, ProblemType
from ..rows.arrangement import Data
from ..rows.folds import Folds
from ..state import State
from . import checks, outliers
from .fitting import NumberSearch
from .formula import NumberFormula


class SHMRegressionHead(Head):
    """A combiner of regressors' predictions that tunes itself.

    `fit` weighs the models, cross-validates gated corrections to those weights and to the offset,
    and blends them into one plane for each sample. Fit on rows that the base models did not train
    on.

    Args:
        C, gate_strength: How freely the gates may bend the plane, or "auto" to search them. At
            strength 0 every sample gets the same weights, none of them negative.
        gate: "linear", "rbf", "offset", "paper", or "auto" for a search of the first three and of
            the predictions' own level and spread. "monotone" is the same as strength 0.
        cv: The number of folds.
        random_state: Seeds what is sampled.
        loss: "squared" estimates the mean, "absolute" the median, and "huber" lies between.
        quantiles: Levels to predict under the pinball loss, such as [0.1, 0.5, 0.9].
        allow_missing: Whether NaN means that a model gave no answer, or that x has a gap.
        max_models: The most models to keep. `used_models` lists them.

    Shape:
        x (..., N, m) or None. Predictions (..., N, Z) with targets (..., N), or (..., N, Z, K) with
        (..., N, K). The result is shaped like the targets. Leading dimensions are tasks, each tuned
        on its own. With Q quantiles, the predictions are the models' own (..., N, Z, Q) or their
        points (..., N, Z), and the result is (..., N, Q).

    Example:
        >>> import torch
        >>> x = torch.randn(200, 4)
        >>> predictions = x[:, :1] + torch.randn(200, 3)
        >>> SHMRegressionHead().fit(x, predictions, x[:, 0])(x[:5], predictions[:5]).shape
        torch.Size([5])
    """

    _PARAMETERS = ("W", "w0")
    _WHOLE_NUMBERS_AS = torch.float64  # or large integers would lose their last digits
    loss: str = "squared"  # the defaults of heads that were pickled without these options
    quantiles: Sequence[float] | None = None

    def __init__(
        self,
        C: float | str = "auto",
        gate: str = "auto",
        gate_strength: float | str = "auto",
        *,
        cv: int = 4,
        random_state: int = 0,
        loss: str = "squared",
        quantiles: Sequence[float] | None = None,
        allow_missing: bool = False,
        max_models: int | None = None,
    ) -> None:
        super().__init__(C, gate, gate_strength, cv, random_state, allow_missing, max_models)
        self.loss, self.quantiles = loss, quantiles
        self._check_options()

    def predict_interval(
        self, x: Tensor | None, scores: Tensor, tasks: Any = None, *, coverage: float = 0.9
    ) -> tuple[Tensor, Tensor]:
        """The low and high ends of an interval that holds a row's target with this probability,
        from the errors on held-out rows. Each is shaped like the targets."""
        return interval(self._query(x, scores, tasks), coverage)

    def _check_options(self) -> None:
        super()._check_options()
        if not isinstance(self.loss, str) or self.loss not in NUMBER_LOSSES:
            raise ValueError(f"loss must be one of {tuple(NUMBER_LOSSES)}, but is {self.loss!r}.")
        if self.quantiles is not None:
            checks.as_levels(self.quantiles)
            if self.loss != "squared":
                raise ValueError(
                    f"Pass quantiles or loss={self.loss!r}, not both: quantiles have a loss of "
                    "their own, the pinball loss."
                )

    def _as_labels(self, labels: Any, like: Tensor) -> Tensor:
        checks.refuse_text(labels)
        return super()._as_labels(labels, like)

    def _find_problem(self, x: Tensor | None, scores: Tensor, labels: Tensor) -> ProblemType:
        if self.quantiles is None:
            return checks.find_problem(x, scores, labels)
        return checks.find_quantile_problem(x, scores, labels, len(self.quantiles))

    def _as_targets(self, labels: Tensor, weight: Tensor, problem: ProblemType) -> Tensor:
        return checks.as_targets(labels, weight).expand(-1, problem.classes)

    def _check_labels(self, labels: Tensor, problem: ProblemType) -> None:
        checks.refuse_labels(labels)

    def _describe(self, data: Data, metadata: Metadata, sources: Sequence[Source]) -> Metadata:
        levels = None if self.quantiles is None else checks.as_levels(self.quantiles)
        kinds = ["prediction"] * len(sources)
        return metadata._replace(kinds=kinds, loss_name=self.loss, quantiles=levels)

    def _check_scores(self, scores: Tensor, metadata: Metadata) -> None:
        checks.check_predictions(scores, metadata.quoted)

    def _unlike_the_fit(self, scores: Tensor, state: State, metadata: Metadata) -> list[str]:
        return outliers.unlike_the_fit(scores, state["range"], metadata) if "range" in state else []

    def _screen(self, data: Data, metadata: Metadata) -> tuple[Data, list[str]]:
        return outliers.without_absurd_rows(data, metadata)

    def _search(self, data: Data, folds: Folds, job: Job) -> NumberSearch:
        return NumberSearch(data, folds, job)

    def _formula(self, state: State, metadata: Metadata) -> NumberFormula:
        return NumberFormula.restore(state, metadata)
