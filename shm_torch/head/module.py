"""The self-tuning, calibrated head as an `nn.Module`."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, Self

import torch
from torch import Tensor

from ..errors import NotFittedError
from ..explanation import Explanation
from ..fitted import FittedModule
from ..layer.inputs import as_tensor
from ..tracing import in_graph
from . import inputs, state
from .candidates import Grid
from .fit import Fit
from .fitting import Job, fit_tasks
from .inputs import Form
from .results import best_params
from .scale import KINDS, Reading

BLOCK_ENTRIES = 2**21  # about the largest temporary of a prediction

Kinds = Sequence[str | None] | str | None


class SHMHead(FittedModule):
    """A combiner of base models' scores that tunes and calibrates itself.

    `fit` cross-validates supporting hyperplane machines under several gates, and blends them into
    one plane for each sample. Fit on rows that the base models did not train on.

    Args:
        C, gate_strength: As in `SupportingHyperplaneLayer`, or "auto" to search them.
        gate: "linear", "rbf", "offset", "paper", or "auto" for a search of the first three and of
            the models' own confidence.
        cv: The number of folds.
        output_kinds: "logit", "probability", "log_probability" or "score" (of unknown scale), for
            all models or in a list for each. None infers it.
        random_state: Seeds what is sampled.

    Shape:
        x (..., N, m) or None. scores (..., N, Z, K) with class indices (..., N) or with 0/1 labels
        (..., N, K); or scores (..., N, Z) with 0/1 labels (..., N). The logits are shaped like one
        model's scores. Leading dimensions are tasks, each tuned on its own.

    Example:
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
        super().__init__()
        self.C, self.gate, self.gate_strength = C, gate, gate_strength
        self.cv, self.output_kinds, self.random_state = cv, output_kinds, random_state
        self._check_options()

    def fit(
        self,
        x: Tensor | None,
        scores: Tensor,
        labels: Tensor,
        sample_weight: Tensor | None = None,
        *,
        groups: Any = None,
        splits: Iterable[tuple[Any, Any]] | None = None,
        verbose: bool = False,
    ) -> Self:
        """Search, blend and calibrate. If that fails, the earlier fit stays.

        By default the folds are runs of adjacent rows, class by class. No fold splits one of the
        `groups`. `splits` are (train, test) pairs of row numbers. `verbose` shows a progress bar.
        """
        fit_head(self, x, scores, labels, sample_weight, groups, splits, verbose)
        return self

    def forward(self, x: Tensor | None, scores: Tensor) -> Tensor:
        """Calibrated logits, shaped like one base model's scores."""
        form, (logits,) = self._evaluate(x, scores, explain=False)
        if form.target == "multiclass" and form.classes == 2:
            return torch.cat([-logits, logits], -1) / 2
        return logits[..., 0] if form.target == "binary" and len(form.score_shape) == 1 else logits

    def predict_proba(self, x: Tensor | None, scores: Tensor) -> Tensor:
        """The probabilities, shaped like the logits."""
        logits = self(x, scores)
        return logits.softmax(-1) if self._form().target == "multiclass" else logits.sigmoid()

    def explain(
        self, x: Tensor | None, scores: Tensor, names: Sequence[str] | None = None
    ) -> Explanation:
        """Each model's weight, which multiplies its 2p - 1, and its contribution to the logits."""
        form, (weights, contributions, offset) = self._evaluate(x, scores, explain=True)
        models = form.score_shape[0]
        names = [f"y{index}" for index in range(models)] if names is None else list(names)
        if len(names) != models:
            raise ValueError(f"Got {len(names)} names for the {models} models of the scores.")
        if form.target == "multiclass" and form.classes == 2:
            weights = torch.cat([weights, weights], -2) / 2
            contributions = torch.cat([-contributions, contributions], -2) / 2
            offset = torch.cat([-offset, offset], -1) / 2
        elif form.target == "binary" and len(form.score_shape) == 1:
            weights, contributions = weights.squeeze(-2), contributions.squeeze(-2)
            offset = offset.squeeze(-1)
        return Explanation(names, weights, contributions, offset)

    @property
    def cv_results(self) -> Any:
        """A table of the candidates, as a dict of lists. With tasks, a flat list of such tables."""
        self._form()
        tables = self._fit_facts["tables"]
        return tables if self._fit_facts["tasks"] else tables[0]

    @property
    def best_params(self) -> Any:
        """The candidate of largest weight in the blend. With tasks, a flat list of them."""
        results = self.cv_results
        return list(map(best_params, results)) if self._fit_facts["tasks"] else best_params(results)

    def extra_repr(self) -> str:
        return f"C={self.C!r}, gate={self.gate!r}, gate_strength={self.gate_strength!r}"

    def _saved_options(self) -> dict[str, Any]:
        """A fit is whole without the options of its search, so it loads under any."""
        return {"module": type(self).__name__}

    def _check_options(self) -> None:
        self._grid().check()
        if not isinstance(self.cv, Integral) or self.cv < 2:
            raise ValueError(
                f"cv must be at least 2 folds, but is {self.cv!r}. Splits of your own go to fit()."
            )
        if not isinstance(self.random_state, Integral):
            raise ValueError(f"random_state must be an integer, but is {self.random_state!r}.")
        given = self.output_kinds
        kinds = given if isinstance(given, list | tuple) else [given]
        if not all(kind is None or kind in KINDS for kind in kinds):
            raise ValueError(
                f"output_kinds must be one of {KINDS}, or a list with one of them or None for each "
                f"model, but is {given!r}."
            )

    def _find_form(self, x: Tensor | None, scores: Tensor, labels: Tensor) -> Form:
        return inputs.find_form(x, scores, labels)

    def _grid(self) -> Grid:
        return Grid(self.C, self.gate, self.gate_strength)

    def _form(self) -> Form:
        if not self.is_fitted:
            raise NotFittedError(
                "This head is not fitted. Call fit(x, scores, labels) or load_state_dict() first."
            )
        target, score_shape, classes, columns = self._fit_facts["form"]
        return Form(target, tuple(score_shape), classes, columns)

    def _query(self, x: Any, scores: Any, form: Form) -> tuple[Tensor | None, Tensor]:
        """x and scores (..., N, Z, K), checked, with the same task dimensions as the fit."""
        scores = inputs.as_scores(scores, self.W)
        own, facts = len(form.score_shape), self._fit_facts
        if scores.ndim <= own or tuple(scores.shape[-own:]) != form.score_shape:
            raise ValueError(
                f"scores has shape {tuple(scores.shape)}, but the head was fitted on rows of shape "
                f"{form.score_shape}. Stack the same models' outputs, in the same order."
            )
        scores = form.with_classes(scores)
        x = inputs.as_x(x, scores) if form.columns else None
        if form.columns and (x is None or x.shape[-1] != form.columns):
            raise ValueError(
                f"x has {0 if x is None else x.shape[-1]} columns, but the head was fitted on "
                f"{form.columns}. Pass the same columns, in the same order."
            )
        inputs.check_values(x, scores, facts["kinds"], form.softmax, facts["names"])
        if facts["tasks"]:
            scores = inputs.expand_to_tasks(scores, facts["tasks"])
        return None if x is None else inputs.expand("x", x, scores.shape[:-2], 1), scores

    def _evaluate(self, x: Any, scores: Any, explain: bool) -> tuple[Form, Sequence[Tensor]]:
        form = self._form()
        x, scores = self._query(x, scores, form)
        kinds = self._fit_facts["kinds"]
        reading, fit = state.from_tensors(self._fit_tensors(), kinds, form.softmax)
        with torch.autocast(scores.device.type, enabled=False):
            if in_graph():
                return form, _run(reading, fit, form, explain, x, scores)
            per_row = 2 * form.classes * form.score_shape[0] + fit.gates.width()
            size = max(16, BLOCK_ENTRIES // (per_row * max(1, scores.shape[:-3].numel())))
            if scores.shape[-3] <= size:
                return form, _run(reading, fit, form, explain, x, scores)
            parts = scores.split(size, -3)
            pairs = zip([None] * len(parts) if x is None else x.split(size, -2), parts, strict=True)
            blocks = [_run(reading, fit, form, explain, *pair) for pair in pairs]
            return form, [torch.cat(each, scores.ndim - 3) for each in zip(*blocks, strict=True)]


def _run(
    reading: Reading, fit: Fit, form: Form, explain: bool, x: Tensor | None, scores: Tensor
) -> list[Tensor]:
    """The parts of an explanation, or the logits alone, in the scores' dtype."""
    logs = reading.logs(scores.to(torch.promote_types(scores.dtype, torch.float32)))
    if explain:
        return [part.to(scores.dtype) for part in fit.explain(x, logs, form.exclusive_logs)]
    return [fit.logits(x, logs, form.exclusive_logs).to(scores.dtype)]


class ColumnHead(SHMHead):
    """The head for scores (N, Z) whose columns belong to no class. Each class or label sees all."""

    def __init__(self, n_classes: int, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.n_classes = n_classes

    def _find_form(self, x: Tensor | None, scores: Tensor, labels: Tensor) -> Form:
        target = "multiclass" if labels.ndim == 1 else "multilabel"
        return Form(target, (scores.shape[1],), self.n_classes, 0 if x is None else x.shape[1])


@torch.no_grad()
def fit_head(
    head: SHMHead,
    x: Any,
    scores: Any,
    labels: Any,
    sample_weight: Any = None,
    groups: Any = None,
    splits: Iterable[Any] | None = None,
    verbose: bool = False,
    *,
    kinds: Sequence[str | None] | None = None,
    names: Sequence[str] | None = None,
    representative: bool = False,
) -> None:
    """`SHMHead.fit` for a front end, which may know the models' `kinds` of output and `names`, and
    that the rows are `representative`, as those are that the base models learnt from."""
    head._check_options()
    if groups is not None and splits is not None:
        raise ValueError("Pass groups or splits, not both: the splits alone decide the folds.")
    scores = inputs.as_scores(scores, x).detach()
    x, labels = inputs.as_x(x, scores), as_tensor("labels", labels, scores)
    form = head._find_form(x, scores, labels)
    scores = form.with_classes(scores)
    leading, models = scores.shape[:-2], scores.shape[-2]
    job = Job(
        form=form,
        x=None if x is None else inputs.expand("x", x.detach(), leading, 1),
        scores=scores,
        labels=labels,
        weight=inputs.as_weight(sample_weight, scores, leading),
        groups=None if groups is None else inputs.as_groups(groups, scores, leading),
        splits=None if splits is None else inputs.as_splits(splits, scores, leading[-1]),
        names=list(map(repr, range(models) if names is None else names)),
        kinds=_for_each_model(head.output_kinds, kinds or [None] * models),
        grid=head._grid(),
        folds=int(head.cv),
        seed=int(head.random_state),
        representative=representative,
    )
    with torch.autocast(scores.device.type, enabled=False):
        head._store_fit(*fit_tasks(job, verbose))


def _for_each_model(option: Kinds, known: Sequence[str | None]) -> list[str | None]:
    kinds = [option] * len(known) if option is None or isinstance(option, str) else option
    if len(kinds) != len(known):
        raise ValueError(
            f"output_kinds has {len(kinds)} entries, but scores has {len(known)} models."
        )
    return [first or second for first, second in zip(known, kinds, strict=True)]
