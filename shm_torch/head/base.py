"""What all heads share: the steps of a fit, and evaluation in blocks."""

import warnings
from collections.abc import Iterable, Sequence
from itertools import product
from numbers import Integral
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from ..errors import NotFittedError
from ..explanation import Explanation
from ..fitted import FittedModule
from ..layer.inputs import as_tensor
from ..report import Report
from ..tracing import in_graph
from . import arguments
from .arguments import Source
from .candidates import Grid
from .facts import Facts, Form
from .gates.features import Gates
from .job import Advance, Job, Outcome, naming, progress
from .rows.arrangement import Arranged, Data, arrange
from .tensors import stack_tasks

BLOCK_ENTRIES = 2**21  # about the largest temporary of a prediction


class Formula(Protocol):
    """A stored fit, as a function of x and scores (..., N, Z, K) in at least float32."""

    @property
    def gates(self) -> Gates: ...

    def values(self, x: Tensor | None, scores: Tensor) -> Tensor:
        """(..., N, K)"""

    def parts(self, x: Tensor | None, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The weights and contributions (..., N, K, Z), and the offset (..., N, K)."""


class Head(FittedModule):
    """A combiner of base models' outputs that tunes itself."""

    def __init__(
        self, C: float | str, gate: str, gate_strength: float | str, cv: int, random_state: int
    ) -> None:
        super().__init__()
        self.C, self.gate, self.gate_strength = C, gate, gate_strength
        self.cv, self.random_state = cv, random_state

    @torch.no_grad()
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
        models: Sequence[str | Source] | None = None,
    ) -> Self:
        """Search, blend and calibrate. If that fails, the earlier fit stays.

        By default the folds are runs of adjacent rows, class by class. No fold splits one of the
        `groups`. `splits` are (train, test) pairs of row numbers. `verbose` shows a progress bar.
        `models` names the base models, for the report and for warnings.
        """
        self._check_options()
        if groups is not None and splits is not None:
            raise ValueError("Pass groups or splits, not both: the splits alone decide the folds.")
        form, whole = self._read_data(x, scores, labels, sample_weight, groups)
        *shape, rows, count, _ = whole.scores.shape
        given = None if splits is None else arguments.as_splits(splits, whole.scores, rows)
        tasks = {index: self._task(whole, index, form) for index in product(*map(range, shape))}

        sources = arguments.as_sources(_numbered(count) if models is None else models, count)
        names = [str(z) if models is None else repr(each.name) for z, each in enumerate(sources)]
        present = whole.take_present()
        arguments.check_x(present.x)
        kinds = self._find_kinds(present, form, sources)
        named = None if models is None else [each.name for each in sources]
        facts = Facts(form, kinds, names, shape, [], named, [])
        self._check_scores(present.scores, facts)

        job, outcomes = Job(facts, sources, self._grid(), int(self.random_state)), []
        with (
            torch.autocast(whole.scores.device.type, enabled=False),
            progress(len(tasks), verbose) as advance,
        ):
            for index, data in tasks.items():
                with naming(index):
                    arranged = arrange(data, int(self.cv), given, job.seed)
                    outcomes.append(self._search(arranged, job, advance))
        # First, since the caller may have made warnings errors.
        for doubt in dict.fromkeys(doubt for each in outcomes for doubt in each.doubts):
            warnings.warn(doubt, stacklevel=3)
        tables = [each.table for each in outcomes]
        facts = facts._replace(tables=tables, reports=[each.report.to_json() for each in outcomes])
        self._store_fit(stack_tasks([each.tensors for each in outcomes], shape), facts._asdict())
        return self

    def forward(self, x: Tensor | None, scores: Tensor) -> Tensor:
        """Calibrated logits or predictions, shaped like one base model's."""
        form, (values,) = self._evaluate(x, scores, explain=False)
        if form.mirrored:
            return torch.cat([-values, values], -1) / 2
        return values[..., 0] if form.bare else values

    def explain(
        self, x: Tensor | None, scores: Tensor, names: Sequence[str] | None = None
    ) -> Explanation:
        """Each model's weight, and its contribution to what `forward` gives."""
        form, (weights, contributions, offset) = self._evaluate(x, scores, explain=True)
        count = form.score_shape[0]
        names = self._facts().models or _numbered(count) if names is None else names
        names = [source.name for source in arguments.as_sources(names, count)]
        if form.mirrored:
            weights = torch.cat([weights, weights], -2) / 2
            contributions = torch.cat([-contributions, contributions], -2) / 2
            offset = torch.cat([-offset, offset], -1) / 2
        elif form.bare:
            weights, contributions = weights.squeeze(-2), contributions.squeeze(-2)
            offset = offset.squeeze(-1)
        return Explanation(names, weights, contributions, offset)

    def report(self) -> Any:
        """How each model, their mean and the stack did on held-out rows. With leading dimensions,
        a flat list of reports."""
        facts = self._facts()
        if facts.reports is None:
            raise ValueError("This fit was made by shm_torch 1.1, which kept no report. Fit again.")
        reports = [Report.from_json(saved) for saved in facts.reports]
        return reports if facts.tasks else reports[0]

    @property
    def cv_results(self) -> Any:
        """A table of the candidates, as a dict of lists. With leading dimensions, a flat list."""
        facts = self._facts()
        return facts.tables if facts.tasks else facts.tables[0]

    def extra_repr(self) -> str:
        return f"C={self.C!r}, gate={self.gate!r}, gate_strength={self.gate_strength!r}"

    # What each kind of head defines.

    def _find_form(self, x: Tensor | None, scores: Tensor, labels: Tensor) -> Form:
        raise NotImplementedError

    def _as_targets(self, labels: Tensor, weight: Tensor, form: Form) -> Tensor:
        """One task's labels, checked, as `Data` holds them."""
        raise NotImplementedError

    def _find_kinds(self, data: Data, form: Form, sources: Sequence[Source]) -> list[str]:
        """Each model's kind of output."""
        raise NotImplementedError

    def _check_scores(self, scores: Tensor, facts: Facts) -> None:
        """Refuse scores (..., N, Z, K) that would spoil the results."""
        raise NotImplementedError

    def _search(self, arranged: Arranged, job: Job, advance: Advance) -> Outcome:
        raise NotImplementedError

    def _formula(self, facts: Facts) -> Formula:
        raise NotImplementedError

    # Options and arguments.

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

    def _grid(self) -> Grid:
        return Grid(self.C, self.gate, self.gate_strength)

    def _facts(self) -> Facts:
        if not self.is_fitted:
            raise NotFittedError(
                "This head is not fitted. Call fit(x, scores, labels) or load_state_dict() first."
            )
        return Facts.read(self._fit_facts)

    def _read_data(
        self, x: Any, scores: Any, labels: Any, weight: Any, groups: Any
    ) -> tuple[Form, Data]:
        """The arguments of a fit, each with all leading dimensions."""
        scores = arguments.as_scores(scores, x).detach()
        x, labels = arguments.as_x(x, scores), as_tensor("labels", labels, scores)
        form = self._find_form(x, scores, labels)
        scores = form.with_classes(scores)
        leading = scores.shape[:-2]
        return form, Data(
            None if x is None else arguments.expand("x", x.detach(), leading, 1),
            scores,
            labels,
            arguments.as_weight(weight, scores, leading),
            None if groups is None else arguments.as_groups(groups, scores, leading),
        )

    def _task(self, whole: Data, index: tuple[int, ...], form: Form) -> Data:
        data = whole.at(index)
        with naming(index):
            targets = self._as_targets(data.labels, data.weight, form)
        return Data(data.x, data.scores, targets, data.weight, data.groups)

    # Evaluation.

    def _query(self, x: Any, scores: Any, facts: Facts) -> tuple[Tensor | None, Tensor]:
        """x and scores (..., N, Z, K), checked, with the same leading dimensions as the fit."""
        scores, form = arguments.as_scores(scores, self.W), facts.form
        own = len(form.score_shape)
        if scores.ndim <= own or tuple(scores.shape[-own:]) != form.score_shape:
            raise ValueError(
                f"scores has shape {tuple(scores.shape)}, but the head was fitted on rows of shape "
                f"{form.score_shape}. Stack the same models' outputs, in the same order."
            )
        scores = form.with_classes(scores)
        x = arguments.as_x(x, scores) if form.columns else None
        if form.columns and (x is None or x.shape[-1] != form.columns):
            raise ValueError(
                f"x has {0 if x is None else x.shape[-1]} columns, but the head was fitted on "
                f"{form.columns}. Pass the same columns, in the same order."
            )
        arguments.check_x(x)
        self._check_scores(scores, facts)
        if facts.tasks:
            scores = arguments.expand_to_tasks(scores, facts.tasks)
        return None if x is None else arguments.expand("x", x, scores.shape[:-2], 1), scores

    def _evaluate(self, x: Any, scores: Any, explain: bool) -> tuple[Form, Sequence[Tensor]]:
        facts = self._facts()
        x, scores = self._query(x, scores, facts)
        form, formula = facts.form, self._formula(facts)
        with torch.autocast(scores.device.type, enabled=False):
            if in_graph():
                return form, _run(formula, explain, x, scores)
            per_row = 2 * form.classes * form.score_shape[0] + formula.gates.width()
            size = max(16, BLOCK_ENTRIES // (per_row * max(1, scores.shape[:-3].numel())))
            if scores.shape[-3] <= size:
                return form, _run(formula, explain, x, scores)
            parts = scores.split(size, -3)
            pairs = zip([None] * len(parts) if x is None else x.split(size, -2), parts, strict=True)
            blocks = [_run(formula, explain, *pair) for pair in pairs]
            return form, [torch.cat(each, scores.ndim - 3) for each in zip(*blocks, strict=True)]


def _run(formula: Formula, explain: bool, x: Tensor | None, scores: Tensor) -> list[Tensor]:
    """The parts of an explanation, or the values alone, in the scores' dtype."""
    wide = scores.to(torch.promote_types(scores.dtype, torch.float32))
    results = formula.parts(x, wide) if explain else [formula.values(x, wide)]
    return [result.to(scores.dtype) for result in results]


def _numbered(count: int) -> list[str]:
    return [f"y{index}" for index in range(count)]
