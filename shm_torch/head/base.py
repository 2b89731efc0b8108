"""What all heads share: the steps of a fit, tasks that share it, and the checks of a query."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from numbers import Integral
from typing import Any, Self

import torch
from torch import Tensor

from ..errors import NotFittedError
from ..explanation import Explanation
from ..fitted import FittedModule
from ..layer.inputs import as_tensor
from ..report import Report
from . import arguments
from .arguments import Source
from .candidates import Grid
from .evaluation import Corrections, Formula, Query
from .facts import Facts, Form, Table
from .job import Advance, Job, Outcome, naming, progress
from .rows.arrangement import Arranged, Data, arrange
from .rows.folds import Split
from .tasks import ids
from .tasks.adapting import Adapted, adapt_corrections, read_support
from .tasks.fitting import fit_corrections
from .tasks.losses import loss_for
from .tensors import State, stack_tasks


class Head(FittedModule):
    """A combiner of base models' outputs that tunes itself."""

    _UNREGISTERED = ("task_ids",)

    def __init__(
        self, C: float | str, gate: str, gate_strength: float | str, cv: int, random_state: int
    ) -> None:
        super().__init__()
        self.C, self.gate, self.gate_strength = C, gate, gate_strength
        self.cv, self.random_state = cv, random_state

    def fit(
        self,
        x: Tensor | None,
        scores: Tensor,
        labels: Tensor,
        sample_weight: Tensor | None = None,
        *,
        groups: Any = None,
        splits: Iterable[tuple[Any, Any]] | None = None,
        tasks: Any = None,
        verbose: bool = False,
        models: Sequence[str | Source] | None = None,
    ) -> Self:
        """Search, blend and calibrate. If that fails, the earlier fit stays.

        By default the folds are runs of adjacent rows, class by class. No fold splits one of the
        `groups`. `splits` are (train, test) pairs of row numbers. `tasks` has an id for each row,
        an integer or text, and gives each task a correction to the shared planes. `verbose` shows
        a progress bar. `models` names the base models, for the report and for warnings.
        """
        self._fit(x, scores, labels, sample_weight, groups, splits, tasks, verbose, models)
        return self

    def fit_held_out(
        self,
        x: Tensor | None,
        scores: Tensor,
        labels: Tensor,
        sample_weight: Tensor | None = None,
        *,
        groups: Any = None,
        splits: Iterable[tuple[Any, Any]] | None = None,
        tasks: Any = None,
        verbose: bool = False,
        models: Sequence[str | Source] | None = None,
    ) -> Tensor:
        """`fit`, and return what the head gives each of these rows when it has not trained on it.
        That is shaped like `forward`'s result, with NaN for a row or class that no fold tested."""
        given = x, scores, labels, sample_weight, groups, splits, tasks, verbose, models
        held_out = self._fit(*given)
        return self._facts().form.shaped(held_out)

    def forward(self, x: Tensor | None, scores: Tensor, tasks: Any = None) -> Tensor:
        """Calibrated logits or predictions, shaped like one base model's. A row whose id in `tasks`
        is unknown, or None, gets the shared planes."""
        return self._query(x, scores, tasks).values()

    def explain(
        self,
        x: Tensor | None,
        scores: Tensor,
        names: Sequence[str] | None = None,
        tasks: Any = None,
    ) -> Explanation:
        """Each model's weight, and its contribution to what `forward` gives."""
        return self._query(x, scores, tasks).explain(names)

    def adapt(
        self, x: Tensor | None, scores: Tensor, labels: Tensor, sample_weight: Tensor | None = None
    ) -> Adapted:
        """Correct the shared planes for new tasks, from a few labelled rows of each.

        The tasks are in leading dimensions, as `pad_tasks` gives them. A weight of 1 counts as one
        row, and 0 leaves a row out. The result is called like the head, and is differentiable in
        these arguments and in the head's parameters. The head does not change.
        """
        facts, fit = self._facts(), self._fit_facts
        x, scores = self._read_query(x, scores, facts)
        support = read_support(x, scores, labels, sample_weight, facts.form, self._as_targets)
        query = self._checked_query(support.x, support.scores, facts)
        spreads, loss = self._fit_tensors().get("task_spreads"), loss_for(facts.form)
        with torch.autocast(scores.device.type, enabled=False):
            coefficients = adapt_corrections(query.terms(), support, spreads, loss)

        def read(x: Tensor | None, scores: Tensor) -> Query:
            if self._fit_facts is not fit:
                raise ValueError("The head has got another fit since adapt(). Call adapt() again.")
            return self._query(x, scores, None)

        return Adapted(read, coefficients)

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

    @property
    def best_params(self) -> Any:
        """The candidate of largest weight in the blend. With leading dimensions, a flat list."""
        results = self.cv_results
        return list(map(_best, results)) if self._facts().tasks else _best(results)

    def extra_repr(self) -> str:
        return f"C={self.C!r}, gate={self.gate!r}, gate_strength={self.gate_strength!r}"

    # What each kind of head defines.

    def _find_form(self, x: Tensor | None, scores: Tensor, labels: Tensor) -> Form:
        raise NotImplementedError

    def _as_targets(self, labels: Tensor, weight: Tensor, form: Form) -> Tensor:
        """The labels of N rows as `Data` holds them, checked where their weight is positive."""
        raise NotImplementedError

    def _check_targets(self, targets: Tensor, form: Form) -> None:
        """Refuse targets that `adapt` can take, but a fit cannot. All have a positive weight."""

    def _find_kinds(self, data: Data, form: Form, sources: Sequence[Source]) -> list[str]:
        """Each model's kind of output."""
        raise NotImplementedError

    def _check_scores(self, scores: Tensor, facts: Facts) -> None:
        """Refuse scores (..., N, Z, K) that would spoil the results."""
        raise NotImplementedError

    def _search(self, arranged: Arranged, job: Job, advance: Advance) -> Outcome:
        raise NotImplementedError

    def _formula(self, state: State, facts: Facts) -> Formula:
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

    # Fitting.

    @torch.no_grad()
    def _fit(
        self,
        x: Any,
        scores: Any,
        labels: Any,
        weight: Any,
        groups: Any,
        splits: Iterable[Any] | None,
        tasks: Any,
        verbose: bool,
        models: Sequence[str | Source] | None,
    ) -> Tensor:
        """Store a fit, and return its held-out values (..., N, K)."""
        self._check_options()
        if groups is not None and splits is not None:
            raise ValueError("Pass groups or splits, not both: the splits alone decide the folds.")
        form, whole = self._read_data(x, scores, labels, weight, groups)
        *shape, rows, _, _ = whole.scores.shape
        given = None if splits is None else arguments.as_splits(splits, whole.scores, rows)
        known = None if tasks is None else ids.learn(tasks, whole.weight)
        parts = {index: self._task(whole, index, form) for index in product(*map(range, shape))}
        job = self._plan(form, whole, models, given)

        with (
            torch.autocast(whole.scores.device.type, enabled=False),
            progress(len(parts), verbose) as advance,
        ):
            found = [self._search_part(*part, job, advance) for part in parts.items()]
            outcomes, held_out = map(list, zip(*found, strict=True))
            facts = job.facts._replace(tables=[each.table for each in outcomes])
            tensors = stack_tasks([each.tensors for each in outcomes], shape)
            reports = [each.report for each in outcomes]
            if known is not None:
                query = Query(self._formula(tensors, facts), facts, whole.x, whole.scores)
                corrected = fit_corrections(query, parts, held_out, known, job)
                tensors |= stack_tasks([each.tensors for each in corrected], shape)
                facts = facts._replace(task_names=known.ids.names)
                tensors |= known.ids.tensors()
                reports = [each.add_to(r) for each, r in zip(corrected, reports, strict=True)]
                held_out = [each.held_out for each in corrected]

        # First, since the caller may have made warnings errors.
        for doubt in dict.fromkeys(doubt for each in outcomes for doubt in each.doubts):
            warnings.warn(doubt, stacklevel=4)
        facts = facts._replace(reports=[each.to_json() for each in reports])
        self._store_fit(tensors, facts._asdict())
        return torch.stack(held_out).reshape(*shape, rows, -1)

    def _plan(
        self,
        form: Form,
        whole: Data,
        models: Sequence[str | Source] | None,
        splits: list[Split] | None,
    ) -> Job:
        """Check the rows' values, and settle what is known before the search."""
        *shape, _, count, _ = whole.scores.shape
        sources = arguments.as_sources(
            arguments.numbered(count) if models is None else models, count
        )
        names = [str(z) if models is None else repr(each.name) for z, each in enumerate(sources)]
        present = whole.take_present()
        arguments.check_x(present.x)
        kinds = self._find_kinds(present, form, sources)
        named = None if models is None else [each.name for each in sources]
        facts = Facts(form, kinds, names, shape, [], named, [])
        self._check_scores(present.scores, facts)
        return Job(facts, sources, self._grid(), int(self.random_state), int(self.cv), splits)

    def _search_part(
        self, index: tuple[int, ...], data: Data, job: Job, advance: Advance
    ) -> tuple[Outcome, Tensor]:
        """The search at one index of the leading dimensions, and its rows' held-out values."""
        with naming(index):
            arranged = arrange(data, job.folds, job.splits, job.seed)
            outcome = self._search(arranged, job, advance)
        width, dtype = job.facts.form.width, data.scores.dtype
        return outcome, outcome.held_out.of_rows(arranged.stand_in, width, dtype)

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
            present = data.weight > 0
            if not present.any():
                raise ValueError("No row has a positive weight. Give the head some rows to fit on.")
            targets = self._as_targets(data.labels, data.weight, form)
            self._check_targets(targets[present], form)
        return Data(data.x, data.scores, targets, data.weight, data.groups)

    # Evaluation.

    def _query(self, x: Any, scores: Any, tasks: Any) -> Query:
        facts = self._facts()
        query = self._checked_query(*self._read_query(x, scores, facts), facts)
        if tasks is None:
            return query
        state = self._fit_tensors()
        if "task_coefficients" not in state:
            raise ValueError(
                "This head was fitted without tasks, so it knows no ids. Pass tasks= to fit() too, "
                "or use adapt() for new tasks."
            )
        known = ids.Known(state.get("task_ids"), facts.task_names)
        place = known.find(tasks, query.scores.shape[:-2], query.scores.device)
        return replace(query, corrections=Corrections.of(state["task_coefficients"], place))

    def _checked_query(self, x: Tensor | None, scores: Tensor, facts: Facts) -> Query:
        arguments.check_x(x)
        self._check_scores(scores, facts)
        return Query(self._formula(self._fit_tensors(), facts), facts, x, scores)

    def _read_query(self, x: Any, scores: Any, facts: Facts) -> tuple[Tensor | None, Tensor]:
        """x and scores (..., N, Z, K), with the fit's leading dimensions. No value is checked."""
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
        if facts.tasks:
            scores = arguments.expand_to_tasks(scores, facts.tasks)
        return None if x is None else arguments.expand("x", x, scores.shape[:-2], 1), scores


def _best(table: Table) -> dict[str, Any]:
    losses = table.get("mean_test_hinge_loss") or table["mean_test_rmse"]
    ranks = [(-weight, loss) for weight, loss in zip(table["blend_weight"], losses, strict=True)]
    return dict(table["params"][ranks.index(min(ranks))])
