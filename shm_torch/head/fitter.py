"""What lies under a head's public methods: its options, what each kind of head defines, and the
way from the arguments of `fit` to a stored fit."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from numbers import Integral
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..errors import NotFittedError
from ..fitted import FittedModule
from ..gaps import learn_fill
from ..layer.inputs import as_tensor
from . import arguments, queries
from .arguments import Source
from .fitting import Steps, fit_one
from .job import Job, Search, naming, progress
from .metadata import Metadata, ProblemType
from .prediction import Formula
from .rows.arrangement import Data
from .rows.folds import Folds
from .search.settings import Grid
from .state import State, stack_fits
from .tasks import ids
from .updating.clock import as_times


class Fitter(FittedModule):
    """The base of `Head`."""

    _UNREGISTERED = ("task_ids",)
    _WHOLE_NUMBERS_AS: ClassVar[torch.dtype | None] = None
    allow_missing: bool = False  # the defaults of heads that were pickled without these options
    max_models: int | None = None

    def __init__(
        self,
        C: float | str,
        gate: str,
        gate_strength: float | str,
        cv: int,
        random_state: int,
        allow_missing: bool,
        max_models: int | None,
    ) -> None:
        super().__init__()
        self.C, self.gate, self.gate_strength = C, gate, gate_strength
        self.cv, self.random_state = cv, random_state
        self.allow_missing, self.max_models = allow_missing, max_models

    # What each kind of head defines.

    def _as_labels(self, labels: Any, like: Tensor) -> Tensor:
        return as_tensor("labels", labels, like)

    def _find_problem(self, x: Tensor | None, scores: Tensor, labels: Tensor) -> ProblemType:
        raise NotImplementedError

    def _as_targets(self, labels: Tensor, weight: Tensor, problem: ProblemType) -> Tensor:
        """The labels of N rows as `Data` holds them, checked where their weight is positive."""
        raise NotImplementedError

    def _check_labels(self, labels: Tensor, problem: ProblemType) -> None:
        """Refuse labels that `adapt` can take, but a fit cannot. All have a positive weight."""
        raise NotImplementedError

    def _describe(self, data: Data, metadata: Metadata, sources: Sequence[Source]) -> Metadata:
        """The metadata with each model's kind of output, and with the loss."""
        raise NotImplementedError

    def _check_scores(self, scores: Tensor, metadata: Metadata) -> None:
        """Refuse scores (..., N, Z, K) that would spoil the results."""
        raise NotImplementedError

    def _unlike_the_fit(self, scores: Tensor, state: State, metadata: Metadata) -> list[str]:
        """Warnings of new scores that are valid, but not of the sort that the fit saw."""
        raise NotImplementedError

    def _screen(self, data: Data, metadata: Metadata) -> tuple[Data, list[str]]:
        """The rows without any that would spoil the fit, and warnings of those."""
        return data, []

    def _search(self, data: Data, folds: Folds, job: Job) -> Search:
        raise NotImplementedError

    def _formula(self, state: State, metadata: Metadata) -> Formula:
        raise NotImplementedError

    # Options, and the stored fit.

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
        if self.allow_missing not in (True, False):
            raise ValueError(f"allow_missing must be True or False, but is {self.allow_missing!r}.")
        most = self.max_models
        if not (most is None or (isinstance(most, Integral) and most is not True and most >= 1)):
            raise ValueError(f"max_models must be None or an integer >= 1, but is {most!r}.")

    def _grid(self) -> Grid:
        return Grid(self.C, self.gate, self.gate_strength)

    def _fit_mark(self) -> object:
        """An object that every fit, load and update replaces."""
        if not self.is_fitted:
            raise NotFittedError(
                "This head is not fitted. Call fit(x, scores, labels) or load_state_dict() first."
            )
        return self._fit_facts

    def _metadata(self) -> Metadata:
        self._fit_mark()
        return Metadata.from_json(self._fit_facts)

    def _stored(self) -> tuple[State, Metadata]:
        self._fit_mark()
        tensors, saved = self._whole_fit()
        return tensors, Metadata.from_json(saved)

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
        time: Any,
        verbose: bool,
        models: Sequence[str | Source] | None,
    ) -> Tensor:
        """Store a fit, and return its held-out values (..., N, K)."""
        self._check_options()
        for name, other in [("groups", groups), ("time", time)]:
            if other is not None and splits is not None:
                raise ValueError(f"Pass {name} or splits, not both: splits alone decide the folds.")
        score_columns, x_columns = queries.column_names(scores), queries.column_names(x)
        problem, whole = self._read_data(x, scores, labels, weight, groups)
        *shape, rows, count, _ = whole.scores.shape
        arguments.refuse_leading_dimensions(
            "max_models", bool(shape) and self.max_models is not None
        )
        times, clock = (None, "rows") if time is None else as_times(time, whole.weight)
        known, task = (None, None) if tasks is None else ids.learn(tasks, whole.weight)
        common = self._learn_fill(whole) | ({} if known is None else known.tensors())
        whole = replace(whole, x=queries.without_gaps(whole.x, common), time=times, task=task)
        parts = {index: self._part(whole, index, problem) for index in product(*map(range, shape))}

        models = score_columns if models is None else models
        sources = arguments.as_sources(
            arguments.numbered(count) if models is None else models, count
        )
        quoted = [str(z) if models is None else repr(each.name) for z, each in enumerate(sources)]
        named = None if models is None else [each.name for each in sources]
        metadata = Metadata(
            problem, [], quoted, shape, [], named, [], None if known is None else known.names
        )
        metadata = metadata._replace(score_columns=score_columns, x_columns=x_columns, clock=clock)
        job = Job(
            self._checked(whole, metadata, sources),
            sources,
            self._grid(),
            int(self.random_state),
            int(self.cv),
            None if splits is None else arguments.as_splits(splits, whole.scores, rows),
            self.max_models and int(self.max_models),
            0 if known is None else len(known),
        )

        steps, fits = Steps(self._screen, self._search, self._formula), []
        with (
            torch.autocast(whole.scores.device.type, enabled=False),
            progress(len(parts), verbose) as advance,
        ):
            for index, data in parts.items():
                with naming(index):
                    fits.append(fit_one(steps, data, job, advance))
        # First, since the caller may have made warnings errors.
        for message in dict.fromkeys(message for each in fits for message in each.warnings):
            warnings.warn(message, stacklevel=4)
        metadata = job.metadata._replace(
            tables=[each.table for each in fits],
            reports=[each.report.to_json() for each in fits],
            used=fits[0].used,
        )
        self._store_fit(
            stack_fits([each.tensors for each in fits], shape) | common, metadata.to_json()
        )
        dtype = torch.promote_types(whole.scores.dtype, torch.float32)
        return torch.stack([each.held_out for each in fits]).reshape(*shape, rows, -1).to(dtype)

    def _read_data(
        self, x: Any, scores: Any, labels: Any, weight: Any, groups: Any
    ) -> tuple[ProblemType, Data]:
        """The arguments of a fit, each with all leading dimensions."""
        scores = arguments.as_scores(scores, x, self._WHOLE_NUMBERS_AS).detach()
        x, labels = arguments.as_x(x, scores), self._as_labels(labels, scores)
        problem = self._find_problem(x, scores, labels)
        scores = problem.with_classes(scores)
        leading = scores.shape[:-2]
        return problem, Data(
            None if x is None else arguments.expand("x", x.detach(), leading, 1),
            scores,
            labels,
            arguments.as_weight(weight, scores, leading),
            None if groups is None else arguments.as_groups(groups, scores, leading),
        )

    def _learn_fill(self, whole: Data) -> dict[str, Tensor]:
        if whole.x is None or not self.allow_missing:
            return {}
        medians, flagged = learn_fill(whole.x[whole.weight > 0].double())
        return {"x_medians": medians} | ({"x_flagged": flagged} if len(flagged) else {})

    def _part(self, whole: Data, index: tuple[int, ...], problem: ProblemType) -> Data:
        """The rows at one index of the leading dimensions."""
        data = whole.at(index)
        with naming(index):
            present = data.weight > 0
            if not present.any():
                raise ValueError("No row has a positive weight. Give the head some rows to fit on.")
            targets = self._as_targets(data.labels, data.weight, problem)
            self._check_labels((data.labels if problem.numbers else targets)[present], problem)
        return replace(data, labels=targets)

    def _checked(self, whole: Data, metadata: Metadata, sources: Sequence[Source]) -> Metadata:
        """Check the rows' values, and settle what is known before the search."""
        present = whole.take_present()
        arguments.check_x(present.x)
        if self.allow_missing:
            gaps = metadata.problem.gaps(present.scores).flatten(0, -2)
            if gaps.all():
                raise ValueError("No model has an answer for any row. Check their inputs.")
            metadata = metadata._replace(gappy=gaps.any(0).tolist())
        queries.refuse_gaps(whole.scores, metadata, whole.weight > 0)
        metadata = self._describe(present, metadata, sources)
        self._check_scores(present.scores, metadata)
        return metadata
