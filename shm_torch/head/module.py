"""The self-tuning, calibrated head for classes."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .arguments import Source
from .base import Head, known_ids
from .classes import checks
from .classes.combiner import ClassFormula
from .classes.fitting import ClassSearch
from .classes.kinds import with_raw_kinds
from .classes.logs import Translator
from .classes.scale import KINDS, infer_kind
from .conformal import prediction_set
from .job import Job
from .metadata import Metadata, ProblemType
from .rows.arrangement import Data
from .rows.folds import Folds
from .state import State
from .tasks import tasks_keyword

Kinds = Sequence[str | None] | str | None


class SHMHead(Head):
    """A combiner of base models' scores that tunes and calibrates itself.

    `fit` cross-validates supporting hyperplane machines under several gates, and blends them into
    one plane for each sample. Fit on rows that the base models did not train on.

    Args:
        C, gate_strength: As in `SupportingHyperplaneLayer`, or "auto" to search them.
        gate: "linear", "rbf", "offset", "paper", or "auto" for a search of the first three and of
            the models' own confidence. "monotone" has no gate, and no weight below 0.
        cv: The number of folds.
        output_kinds: "logit", "probability", "log_probability" or "score" (of unknown scale), for
            all models or in a list for each. None infers it.
        random_state: Seeds what is sampled.
        allow_missing: Whether NaN means that a model gave no answer, or that x has a gap.
        max_models: The most models to keep. `used_models` lists them.

    Shape:
        x (..., N, m) or None. scores (..., N, Z, K) with class indices (..., N) or with 0/1 labels
        (..., N, K); or scores (..., N, Z) with 0/1 labels (..., N). The logits are shaped like one
        model's scores. Leading dimensions are tasks, each tuned on its own. Small tasks do better
        as rows of one fit, with their ids in `tasks=`.

    Example:
        >>> import torch
        >>> x, labels = torch.randn(200, 4), torch.arange(200) % 3
        >>> scores = torch.randn(200, 2, 3) + 2 * torch.eye(3)[labels, None]
        >>> SHMHead().fit(x, scores, labels)(x[:5], scores[:5]).shape
        torch.Size([5, 3])
    """

    _PARAMETERS = ("W", "w0", "shares")

    def __init__(
        self,
        C: float | str = "auto",
        gate: str = "auto",
        gate_strength: float | str = "auto",
        *,
        cv: int = 4,
        output_kinds: Kinds = None,
        random_state: int = 0,
        allow_missing: bool = False,
        max_models: int | None = None,
    ) -> None:
        super().__init__(C, gate, gate_strength, cv, random_state, allow_missing, max_models)
        self.output_kinds = output_kinds
        self._check_options()

    def predict_proba(self, x: Tensor | None, scores: Tensor, tasks: Any = None) -> Tensor:
        """The probabilities, shaped like the logits."""
        return self._metadata().problem.probabilities(self(x, scores, **tasks_keyword(tasks)))

    def predict_set(
        self, x: Tensor | None, scores: Tensor, tasks: Any = None, *, coverage: float = 0.9
    ) -> Tensor:
        """A bool for each class (..., N, K), marking a set that holds a row's class with this
        probability, from the errors on held-out rows. Two classes have two columns."""
        return prediction_set(self._query(x, scores, tasks), coverage)

    def _check_options(self) -> None:
        super()._check_options()
        given = self.output_kinds
        kinds = given if isinstance(given, list | tuple) else [given]
        if not all(kind is None or kind in KINDS for kind in kinds):
            raise ValueError(
                f"output_kinds must be one of {KINDS}, or a list with one of them or None for each "
                f"model, but is {given!r}."
            )

    def _find_problem(self, x: Tensor | None, scores: Tensor, labels: Tensor) -> ProblemType:
        return checks.find_problem(x, scores, labels)

    def _as_targets(self, labels: Tensor, weight: Tensor, problem: ProblemType) -> Tensor:
        return checks.as_targets(labels, weight, problem)

    def _check_labels(self, labels: Tensor, problem: ProblemType) -> None:
        if problem.target != "multilabel" and (labels == labels[0]).all():
            raise ValueError("The rows of positive weight have only one class. Fit on two or more.")

    def _describe(self, data: Data, metadata: Metadata, sources: Sequence[Source]) -> Metadata:
        option, outputs, targets = self.output_kinds, data.scores.unbind(-2), None
        stated = [option] * len(sources) if option is None or isinstance(option, str) else option
        if len(stated) != len(sources):
            raise ValueError(
                f"output_kinds has {len(stated)} entries, but scores has {len(sources)} models."
            )
        if not metadata.problem.softmax and data.labels.numel() == outputs[0].numel():
            targets = data.labels.reshape(outputs[0].shape) > 0
        given = [source.kind or kind for source, kind in zip(sources, stated, strict=True)]
        kinds = [
            kind or infer_kind(each, targets) for kind, each in zip(given, outputs, strict=True)
        ]
        metadata = metadata._replace(kinds=kinds)
        self._check_scores(data.scores, metadata)
        # No weight of a monotone head may be negative, and a stated kind is taken at its word.
        open_to_question = [self.gate != "monotone" and kind in (None, "score") for kind in stated]
        return with_raw_kinds(data, metadata, open_to_question, int(self.random_state))

    def _check_scores(self, scores: Tensor, metadata: Metadata) -> None:
        checks.check_scores(scores, metadata)

    def _unlike_the_fit(self, scores: Tensor, state: State, metadata: Metadata) -> list[str]:
        usual = state.get("like_probabilities")
        return [] if usual is None else checks.unlike_the_fit(scores, usual, metadata)

    def _search(self, data: Data, folds: Folds, job: Job) -> ClassSearch:
        return ClassSearch(data, folds, job)

    def _formula(self, state: State, metadata: Metadata) -> ClassFormula:
        return ClassFormula.restore(state, metadata)

    def _translator(self) -> Translator:
        state, metadata = self._stored()
        return Translator(self._formula(state, metadata.of_used()).reader, metadata)

    def _review(self, scores: Tensor, tasks: Any) -> list[str]:
        state, metadata = self._stored()
        scores, known = metadata.problem.with_classes(scores.detach()), known_ids(state, metadata)
        used = scores if metadata.used is None else scores[:, metadata.used]
        messages = self._unlike_the_fit(used, state, metadata.of_used())
        if tasks is None or known is None:
            return messages
        return messages + known.unmatched(tasks, known.find(tasks, used.shape[:1], used.device))


class ColumnHead(SHMHead):
    """The head for scores (N, Z) whose columns belong to no class. Each class or label sees all."""

    def __init__(self, n_classes: int, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.n_classes = n_classes

    def _find_problem(self, x: Tensor | None, scores: Tensor, labels: Tensor) -> ProblemType:
        target = "multiclass" if labels.ndim == 1 else "multilabel"
        return ProblemType(
            target, (scores.shape[1],), self.n_classes, 0 if x is None else x.shape[1]
        )


def translator_of(head: SHMHead) -> Translator:
    """Between a fitted head's scores and each model's log-probabilities."""
    return head._translator()


def review(head: SHMHead, scores: Tensor, tasks: Any) -> list[str]:
    """The warnings that `quietly` holds back, for a batch with NaN where a model has not run."""
    return head._review(scores, tasks)
