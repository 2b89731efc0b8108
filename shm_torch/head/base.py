"""The public methods that all heads share."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ..explanation import Explanation
from ..report import Report
from ..tracing import readable
from . import arguments, queries
from .arguments import Source
from .fitter import Fitter
from .metadata import Metadata, Table
from .prediction import Effects, Query
from .rows.arrangement import Data
from .state import State
from .tasks.adapting import Adapted, adapt_by_id, adapt_each
from .tasks.tables import known_ids, with_new_tasks
from .updating.clock import as_times
from .updating.update import update, with_updates


class Head(Fitter):
    """A combiner of base models' outputs that tunes itself."""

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
        time: Any = None,
        verbose: bool = False,
        models: Sequence[str | Source] | None = None,
    ) -> Self:
        """Search, blend and calibrate. If that fails, the earlier fit stays.

        By default the folds are runs of adjacent rows, class by class. No fold splits one of the
        `groups`. `splits` are (train, test) pairs of row numbers. `tasks` has an id for each row,
        an integer or text, and gives each task effects of its own. `time` says when each outcome
        became known, as numbers or dates, and makes the folds go forwards. `verbose` shows a
        progress bar. `models` names the base models, for the report and for warnings.
        """
        self._fit(x, scores, labels, sample_weight, groups, splits, tasks, time, verbose, models)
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
        time: Any = None,
        verbose: bool = False,
        models: Sequence[str | Source] | None = None,
    ) -> Tensor:
        """`fit`, and return what the head gives each of these rows when it has not trained on it.
        That is shaped like `forward`'s result, with NaN for a row or class that no fold tested."""
        given = x, scores, labels, sample_weight, groups, splits, tasks, time, verbose, models
        held_out = self._fit(*given)
        return self._metadata().problem.shaped(held_out)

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
        self,
        x: Tensor | None,
        scores: Tensor,
        labels: Tensor,
        sample_weight: Tensor | None = None,
        *,
        tasks: Any = None,
    ) -> Adapted:
        """Give new tasks their effects, from a few labelled rows of each.

        The tasks are in leading dimensions, as `pad_tasks` gives them, or `tasks` has an id for
        each row. A task that the fit knows by its id keeps what was learnt of it. A weight of 1
        counts as one row, and 0 leaves a row out. The result is called like the head, and is
        differentiable in these arguments and in the head's parameters. The head does not change.
        """
        query, rows = self._labelled(x, scores, labels, sample_weight)
        with torch.autocast(query.scores.device.type, enabled=False):
            if tasks is None:
                return Adapted(self, adapt_each(query, rows), None)
            arguments.refuse_leading_dimensions("adapt() with tasks=", rows.weight.ndim > 1)
            query = with_new_tasks(query, tasks, rows.weight > 0)
            effects = adapt_by_id(query, rows, query.state["task_rows"])
            return Adapted(self, effects, known_ids(query.state, query.metadata))

    @torch.no_grad()
    def update(
        self,
        x: Tensor | None,
        scores: Tensor,
        labels: Tensor,
        sample_weight: Tensor | None = None,
        *,
        time: Any = None,
        tasks: Any = None,
    ) -> Self:
        """Learn from new outcomes, so that the models' weights, the bias and each task's effects
        follow the drift. It needs no earlier rows. If it fails, the head stays as it was."""
        clock = self._metadata().clock
        if clock is None:
            raise ValueError(
                "This fit was made by an earlier release, and lacks what update() needs. Fit again."
            )
        query, rows = self._labelled(x, scores, labels, sample_weight)
        arguments.refuse_leading_dimensions("update()", rows.weight.ndim > 1)
        times, kind = (None, "rows") if time is None else as_times(time, rows.weight)
        if clock not in ("rows", kind):
            raise ValueError(
                f"The head was fitted with time as {clock}, so update() needs time= as {clock} too."
            )
        if rows.weight.any():
            rows, absurd = self._screen(rows, query.metadata.of_used())
            for message in absurd:
                warnings.warn(message, stacklevel=3)
        present = rows.weight.nonzero()[:, 0]
        if tasks is not None:
            query = with_new_tasks(query, tasks, rows.weight > 0)
        if len(present):
            with torch.autocast(query.scores.device.type, enabled=False):
                rows = replace(rows, time=times).take(present)
                changed = update(query.at(present), rows, self._formula)
            self._store_constants({**query.state, **changed}, query.metadata.to_json())
        return self

    def report(self) -> Any:
        """How each model, their mean and the stack did on held-out rows. With leading dimensions,
        a flat list of reports."""
        state, metadata = self._stored()
        if metadata.reports is None:
            raise ValueError("This fit was made by shm_torch 1.1, which kept no report. Fit again.")
        reports = [Report.from_json(saved) for saved in metadata.reports]
        return reports if metadata.batch_shape else with_updates(reports[0], state, metadata)

    @property
    def used_models(self) -> list[int]:
        """The positions of the models that it reads: all, unless `max_models` has dropped some."""
        metadata = self._metadata()
        return list(metadata.used or range(metadata.problem.score_shape[0]))

    @property
    def cv_results(self) -> Any:
        """A table of the settings, as a dict of lists. With leading dimensions, a flat list."""
        metadata = self._metadata()
        return metadata.tables if metadata.batch_shape else metadata.tables[0]

    @property
    def best_params(self) -> Any:
        """The setting of largest weight in the blend. With leading dimensions, a flat list."""
        results = self.cv_results
        return list(map(_best, results)) if self._metadata().batch_shape else _best(results)

    def extra_repr(self) -> str:
        return f"C={self.C!r}, gate={self.gate!r}, gate_strength={self.gate_strength!r}"

    # Rows for a fitted head.

    def _query(self, x: Any, scores: Any, tasks: Any) -> Query:
        state, metadata = self._stored()
        x, scores = queries.read_query(x, scores, state, metadata, self._WHOLE_NUMBERS_AS)
        query = self._checked_query(x, scores, state, metadata)
        if tasks is None:
            return query
        known = known_ids(state, metadata)
        if known is None:
            raise ValueError(
                "This head was fitted without tasks, so it knows no ids. Pass tasks= to fit() too, "
                "or use adapt() for new tasks."
            )
        place = known.find(tasks, scores.shape[:-2], scores.device)
        for message in known.unmatched(tasks, place):
            queries.warn(message)
        return replace(query, effects=Effects.of(state["task_coefficients"], place))

    def _labelled(self, x: Any, scores: Any, labels: Any, weight: Any) -> tuple[Query, Data]:
        """Rows to learn from after the fit. Those of weight 0 may hold anything."""
        state, metadata = self._stored()
        x, scores = queries.read_query(x, scores, state, metadata, self._WHOLE_NUMBERS_AS)
        leading, problem = scores.shape[:-2], metadata.problem
        labels = arguments.labels_for(self._as_labels(labels, scores), leading, problem)
        padded, weight = weight is not None, arguments.as_weight(weight, scores, leading)
        targets = self._as_targets(labels, weight.flatten(), problem).unflatten(0, leading)
        present = weight > 0 if padded else None
        if present is not None:
            x = None if x is None else x.masked_fill(~present[..., None], 0)
            scores = scores.masked_fill(~present[..., None, None], 0)
        query = self._checked_query(x, scores, state, metadata, present)
        return query, Data(query.x, scores, targets, weight)

    def _checked_query(
        self,
        x: Tensor | None,
        scores: Tensor,
        state: State,
        metadata: Metadata,
        present: Tensor | None = None,
    ) -> Query:
        x, own = queries.without_gaps(x, state), metadata.of_used()
        arguments.check_x(x)
        queries.refuse_gaps(scores, own)
        self._check_scores(scores, own)
        if scores.numel() and readable(scores):
            seen = scores if present is None else scores.where(present[..., None, None], torch.nan)
            for message in self._unlike_the_fit(seen.detach(), state, own):
                queries.warn(message)
        return Query(self._formula(state, own), state, metadata, x, scores)


def _best(table: Table) -> dict[str, Any]:
    losses = table.get("mean_test_hinge_loss") or table["mean_test_rmse"]
    ranks = [(-weight, loss) for weight, loss in zip(table["blend_weight"], losses, strict=True)]
    return dict(table["params"][ranks.index(min(ranks))])
