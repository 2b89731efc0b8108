"""The self-tuning head for regression."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..arguments import Source
from ..base import Head
from ..facts import Facts, Form
from ..job import Advance, Job, Outcome
from ..rows.arrangement import Arranged, Data
from ..tensors import State
from . import checks
from .formula import Stack
from .search import search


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

    Shape:
        x (..., N, m) or None. Predictions (..., N, Z) with targets (..., N), or (..., N, Z, K) with
        (..., N, K). The result is shaped like the targets. Leading dimensions are tasks, each tuned
        on its own.

    Example:
        >>> import torch
        >>> x = torch.randn(200, 4)
        >>> predictions = x[:, :1] + torch.randn(200, 3)
        >>> SHMRegressionHead().fit(x, predictions, x[:, 0])(x[:5], predictions[:5]).shape
        torch.Size([5])
    """

    _PARAMETERS = ("W", "w0")

    def __init__(
        self,
        C: float | str = "auto",
        gate: str = "auto",
        gate_strength: float | str = "auto",
        *,
        cv: int = 4,
        random_state: int = 0,
    ) -> None:
        super().__init__(C, gate, gate_strength, cv, random_state)
        self._check_options()

    def _read_data(
        self, x: Any, scores: Any, labels: Any, weight: Any, groups: Any
    ) -> tuple[Form, Data]:
        checks.refuse_text(labels)
        return super()._read_data(x, scores, labels, weight, groups)

    def _find_form(self, x: Tensor | None, scores: Tensor, labels: Tensor) -> Form:
        return checks.find_form(x, scores, labels)

    def _as_targets(self, labels: Tensor, weight: Tensor, form: Form) -> Tensor:
        return checks.as_targets(labels, weight)

    def _find_kinds(self, data: Data, form: Form, sources: Sequence[Source]) -> list[str]:
        return ["prediction"] * len(sources)

    def _check_scores(self, scores: Tensor, facts: Facts) -> None:
        checks.check_predictions(scores, facts.names)

    def _search(self, arranged: Arranged, job: Job, advance: Advance) -> Outcome:
        return search(arranged.data, arranged.folds, job, advance)

    def _formula(self, state: State, facts: Facts) -> Stack:
        return Stack.restore(state)
