"""The self-tuning, calibrated head for classes."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .arguments import Source
from .base import Head
from .facts import Facts, Form
from .formula import classes
from .formula.combiner import Combiner
from .formula.scale import KINDS, Reading, infer_kind
from .job import Advance, Job, Outcome
from .rows.arrangement import Arranged, Data
from .search.steps import search
from .tasks import tasks_keyword
from .tensors import State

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
    ) -> None:
        super().__init__(C, gate, gate_strength, cv, random_state)
        self.output_kinds = output_kinds
        self._check_options()

    def predict_proba(self, x: Tensor | None, scores: Tensor, tasks: Any = None) -> Tensor:
        """The probabilities, shaped like the logits."""
        return self._facts().form.probabilities(self(x, scores, **tasks_keyword(tasks)))

    def _check_options(self) -> None:
        super()._check_options()
        given = self.output_kinds
        kinds = given if isinstance(given, list | tuple) else [given]
        if not all(kind is None or kind in KINDS for kind in kinds):
            raise ValueError(
                f"output_kinds must be one of {KINDS}, or a list with one of them or None for each "
                f"model, but is {given!r}."
            )

    def _find_form(self, x: Tensor | None, scores: Tensor, labels: Tensor) -> Form:
        return classes.find_form(x, scores, labels)

    def _as_targets(self, labels: Tensor, weight: Tensor, form: Form) -> Tensor:
        return classes.as_targets(labels, weight, form)

    def _check_targets(self, targets: Tensor, form: Form) -> None:
        if form.target != "multilabel" and (targets == targets[0]).all():
            raise ValueError("The rows of positive weight have only one class. Fit on two or more.")

    def _find_kinds(self, data: Data, form: Form, sources: Sequence[Source]) -> list[str]:
        option, outputs, targets = self.output_kinds, data.scores.unbind(-2), None
        stated = [option] * len(sources) if option is None or isinstance(option, str) else option
        if len(stated) != len(sources):
            raise ValueError(
                f"output_kinds has {len(stated)} entries, but scores has {len(sources)} models."
            )
        if not form.softmax and data.labels.numel() == outputs[0].numel():
            targets = data.labels.reshape(outputs[0].shape) > 0
        return [
            source.kind or kind or infer_kind(output, targets)
            for source, kind, output in zip(sources, stated, outputs, strict=True)
        ]

    def _check_scores(self, scores: Tensor, facts: Facts) -> None:
        classes.check_scores(scores, facts.kinds, facts.form.softmax, facts.names)

    def _search(self, arranged: Arranged, job: Job, advance: Advance) -> Outcome:
        return search(arranged.data, arranged.folds, job, advance)

    def _formula(self, state: State, facts: Facts) -> Combiner:
        return Combiner.restore(state, facts)

    def _reading(self) -> Reading:
        return self._formula(self._fit_tensors(), self._facts()).reading


class ColumnHead(SHMHead):
    """The head for scores (N, Z) whose columns belong to no class. Each class or label sees all."""

    def __init__(self, n_classes: int, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.n_classes = n_classes

    def _find_form(self, x: Tensor | None, scores: Tensor, labels: Tensor) -> Form:
        target = "multiclass" if labels.ndim == 1 else "multilabel"
        return Form(target, (scores.shape[1],), self.n_classes, 0 if x is None else x.shape[1])


def reading_of(head: SHMHead) -> Reading:
    """How a fitted head turns each model's scores into logs of probabilities."""
    return head._reading()
