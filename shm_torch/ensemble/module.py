"""Frozen base models under a supporting hyperplane head."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..errors import NotFittedError
from ..explanation import Explanation
from ..report import Report
from ..tracing import in_graph
from . import freezing, options
from .adapted import AdaptedEnsemble
from .early_exit.combiner import ExitCombiner
from .early_exit.options import check_options, require_plan
from .heads import Combiner
from .holder import Holder, _remember_statistics
from .holder import _load_header as _load_header  # pickles name it here
from .inputs import cutting
from .inputs.batches import labelled_batches, require_fixed_order
from .inputs.forms import LABELS_KEY, Keys
from .inputs.queries import Answer, Batching, Queries, find_form
from .models import adapt
from .models.pool import GATE, Pool
from .rows import MAX_POSITIONS, Request
from .schema import Schema
from .stored import StoredOutputs, gather

IGNORE_INDEX = -100  # as in `CrossEntropyLoss`


class SHMEnsemble(Holder):
    """Stack torch modules, Hugging Face pipelines, fitted scikit-learn models and functions.

    Fit on rows that the base models did not train on. Otherwise the head learns to trust the
    model that has memorised most.

    x may be a tensor, a dict (modules get keyword arguments), a tuple of inputs, a list of strings
    or other objects, or a frame. Wherever x goes, a loader of batches may go too.

    Args:
        base_models: A list, or a dict of names. Modules are frozen in place: eval mode, and no
            parameter gradients. Each gives one logit or probability for each class, or only the
            second's for two classes.
        head: "auto" or an `SHMHead`, which tunes itself and gives calibrated logits.
            "regression" or an `SHMRegressionHead`, for continuous targets. None or a
            `SupportingHyperplaneLayer` is the plain layer: one untuned task for each class, on
            outputs as 2p - 1, which gives margins and can be trained through.
        gate_features: What gates the head in place of x: a module or function of x, or the path
            of a layer inside a base model, such as "cnn.pool".
        output_kinds: "logit" or "probability" under a model's name; for "auto" also
            "log_probability" or "score". By default, inferred from the rows of the fit.
        preprocess: Under a model's name, a tokenizer, module or function that makes that model's
            input from x.
        class_columns: Under a model's name, a dict from each label to the column or columns that
            stand for it, by number or by the model's own name: {"cat": [281, 282], "dog": 207}.
        label_key: Where dicts and frames hold the labels. No model or gate sees that entry.
        task_key: Where they hold each row's task, such as its store or user. Each task gets
            effects of its own. No gate sees that entry, and a model only if it asks for it by name.
        ignore_index: Under "auto", the label of a row, pixel or token that is to be left out.
        early_exit: Under "auto", run later models only on the rows that are still in doubt. It is
            the share of labels that may differ from the full ensemble's, such as 0.005. Set the
            attribute to None for the same fit to run every model.
        costs: For `early_exit`: under each model's name, and perhaps "gate_features", what a row
            costs in any one unit. By default the fit times them.
        time_key: Where dicts and frames hold the time at which each label became known. The fit
            then validates forwards. It is kept from the gate and the models as `task_key` is.
        loss, quantiles: As in `SHMRegressionHead`. With quantiles, a model gives its own in a last
            dimension, or a point.
        allow_missing: NaN or None in a model's output means that it gave no answer for that row.
        on_failure: With "skip", a model that raises is missing for that batch, or is left out of
            the fit, and a warning names it.
        max_models: Keep at most so many models. The others never run after the fit.

    Shape:
        Under "auto", the logits have the shape of a base model's output, and the labels the shape
        that `CrossEntropyLoss` or `BCEWithLogitsLoss` takes with it. Under the plain layer, labels
        are (N,), and margins (N,) for two classes, positive for the second, or else (N, K).

    Example:
        >>> x = torch.randn(100, 3)
        >>> labels = (x + torch.randn(100, 3)).argmax(1)
        >>> ensemble = SHMEnsemble([nn.Tanh(), lambda x: 2 * x], "auto").fit(x, labels)
        >>> ensemble.predict_proba(x).shape
        torch.Size([100, 3])
    """

    def __init__(
        self,
        base_models: Sequence[Any] | Mapping[str, Any],
        head: Literal["auto", "regression"] | options.Head | None = None,
        *,
        gate_features: str | Callable[..., Any] | None = None,
        output_kinds: Mapping[str, str] | None = None,
        preprocess: Mapping[str, Callable[..., Any]] | None = None,
        class_columns: Mapping[str, Mapping[Any, Any]] | None = None,
        label_key: str = LABELS_KEY,
        task_key: str | None = None,
        ignore_index: int | None = IGNORE_INDEX,
        early_exit: float | None = None,
        costs: Mapping[str, float] | None = None,
        time_key: str | None = None,
        loss: str | None = None,
        quantiles: Sequence[float] | None = None,
        allow_missing: bool = False,
        on_failure: Literal["raise", "skip"] = "raise",
        max_models: int | None = None,
    ) -> None:
        super().__init__()
        models = options.name_models(base_models)
        self.names = list(models)
        self.base_models, self._other_models = options.split_modules(models)
        options.check_on_failure(on_failure, head)
        self.on_failure = on_failure
        self.head = options.make_head(
            head,
            loss=loss,
            quantiles=quantiles,
            allow_missing=allow_missing or None,
            max_models=max_models,
        )
        self.gate_features, self.output_kinds = gate_features, dict(output_kinds or {})
        self.class_columns = options.read_class_columns(class_columns or {}, self.names, self.head)
        self.label_key, self.task_key, self.ignore_index = label_key, task_key, ignore_index
        self.time_key = time_key
        options.check_keys(self._keys(), self.head)
        options.check_kinds(self.output_kinds, self.names, self.head)
        options.check_preprocess(preprocess or {}, self.names)
        options.find_tap(self.base_models, gate_features)  # a wrong path fails now
        check_options(early_exit, costs, self.names, self.head, gate_features)
        self.early_exit, self.costs = early_exit, costs and dict(costs)
        self.preprocess, self._other_preprocess = options.split_modules(preprocess or {})
        self._take_hold()

    @property
    def classes(self) -> list[Any]:
        """The class of each column; empty before a fit."""
        return self._schema.classes

    @classes.setter
    def classes(self, classes: Sequence[Any]) -> None:
        self._schema = replace(self._schema, classes=list(classes))

    @property
    def is_fitted(self) -> bool:
        """Whether the ensemble holds a fit, from `fit` or from `load_state_dict`."""
        return bool(self._schema.kinds) and self.head.is_fitted

    @property
    def used_models(self) -> list[str]:
        """The names of the models that the fit runs, and that it needs to be loaded."""
        combiner = self._fitted(every_model=True)
        return [name for name in combiner.names if name not in self._schema.unused]

    def fit(
        self,
        x: Any,
        labels: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        splits: Iterable[Any] | None = None,
        classes: Sequence[Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
        max_positions: int = MAX_POSITIONS,
        batch_size: int | None = None,
        verbose: bool = False,
    ) -> Self:
        """Fit the head on whole data, or on a loader. If that fails, the earlier fit stays.

        A loader's batches are (x, labels), (x, labels, weights), or dicts with the labels under
        `label_key` and perhaps "sample_weight" and "groups". The models run in eval mode, a batch
        at a time, and only their outputs and the gate's features are kept.

        Args:
            groups: For a self-tuning head: rows of one group stay in one fold of its search.
            splits: Or those folds, as (train, test) pairs of row indices.
            classes: For "auto": the class of each column of the models' outputs. By default,
                integer labels are column numbers, and other labels go by the models' names for
                their columns, or else in sorted order.
            outputs: What `outputs(x)` gave for the same x. The models in it run only on a few
                rows, to check it.
            max_positions: With a label for each pixel or token, how many are sampled.
            batch_size: For whole data, here and in later predictions. By default 32 for Hugging
                Face models, and otherwise up to 1,024, as the size of a row allows.
            verbose: Show progress bars.
        """
        if any(each is not None for each in (groups, splits, outputs)):
            require_fixed_order(x)
        if max_positions < 1:
            raise ValueError(f"max_positions must be at least 1, but is {max_positions}.")
        cutting.check_size(batch_size)
        if self.early_exit is not None:  # it may have been set since
            check_options(self.early_exit, self.costs, self.names, self.head, self.gate_features)
        options.check_on_failure(self.on_failure, self.head)
        if self.on_failure == "skip":
            options.make_head(self.head, allow_missing=True)
        most = self._pool({}).most_rows()
        batches = labelled_batches(
            x,
            labels,
            sample_weight,
            self._keys(),
            lambda x: batch_size or cutting.usual_size(x, most),
        )
        if verbose:
            bar = tqdm(batches.items, "Base models", batches.count, unit="batch")
            batches = replace(batches, items=bar)
        request = Request(self.ignore_index, groups, splits, classes, max_positions, verbose)
        asked = self._questions(batches.labels if classes is None else classes)
        pool = self._pool(asked)
        if outputs is not None:
            timed = self.early_exit is not None and self.costs is None
            request = replace(request, stored=StoredOutputs(outputs, pool, timed))
        with torch.no_grad(), freezing.evaluating(self):
            schema = self._combiner(pool).fit(batches, request)
        if batches.labels is not None:  # whole data, which were cut by the same rule as later ones
            schema = replace(schema, batch_size=batch_size and int(batch_size), largest_batch=0)
        self._schema = replace(schema, asked=asked)
        _remember_statistics(self)
        return self

    def update(
        self,
        x: Any,
        labels: Any = None,
        sample_weight: Any = None,
        *,
        batch_size: int | None = None,
    ) -> Self:
        """Let the head learn from new outcomes, given as to `fit`. The base models stay as they
        are. If that fails, the head stays as it was."""
        if self.early_exit is not None:
            raise ValueError(
                "The plan of early exit holds only for the head that it was made for. Set "
                "ensemble.early_exit = None to update, or fit again."
            )
        combiner, size_for = self._fitted(), self._batching(batch_size, False).size_for
        batches = labelled_batches(
            x, labels, sample_weight, self._keys(), size_for, self._schema.form
        )
        with torch.no_grad(), freezing.evaluating(self):
            combiner.update(batches, Request(self.ignore_index))
        self._schema = replace(self._schema, exits=None)
        _remember_statistics(self)
        return self

    def forward(self, x: Any = None, **entries: Any) -> Tensor:
        """Calibrated logits, a regression's values, or the plain layer's margins, for one batch or
        a loader. A dict may also be spread, as `ensemble(**batch)`."""
        if entries.pop("num_items_in_batch", None) is not None and not torch.is_grad_enabled():
            warnings.warn(
                "Hugging Face's Trainer takes the first row of this result for a loss, and drops "
                'it. Give it a module that returns {"loss": ..., "logits": ensemble(batch)}.',
                stacklevel=2,
            )
        if entries:
            x = entries if x is None else {"x": x, **entries}
        # A model that is trained must get a gradient from every batch, as DDP expects.
        trains = self.early_exit is not None and self.training and torch.is_grad_enabled()
        combiner = self._fitted(every_model=trains and bool(self._learning()))
        return self._function(combiner.forward, self._schema)(x)

    def predict_proba(
        self, x: Any, *, batch_size: int | None = None, verbose: bool = False
    ) -> Tensor:
        """Probabilities, in the shape of the logits. Needs the "auto" head.

        Here, in `predict` and in `explain`, the models run in eval mode and whole data go a batch
        at a time: by default as in the fit. `verbose` shows a progress bar.
        """
        combiner = self._fitted()
        return self._in_batches(lambda x: (combiner.probabilities(x),), x, batch_size, verbose)[0]

    def predict(self, x: Any, *, batch_size: int | None = None, verbose: bool = False) -> Any:
        """The likeliest labels: a tensor, or an array if they are text. 0 or 1 for multilabel, and
        the values of a regression."""
        combiner = self._fitted()
        with torch.no_grad():
            (chosen,) = self._in_batches(
                lambda x: (combiner.choose(self(x)),), x, batch_size, verbose
            )
        return combiner.labels(chosen)

    def predict_interval(
        self, x: Any, *, coverage: float = 0.9, batch_size: int | None = None, verbose: bool = False
    ) -> tuple[Tensor, Tensor]:
        """A regression's lower and upper bounds, by conformal prediction from held-out errors."""
        interval = partial(self._fitted().interval, coverage=coverage)
        return self._in_batches(interval, x, batch_size, verbose)

    def predict_set(
        self, x: Any, *, coverage: float = 0.9, batch_size: int | None = None, verbose: bool = False
    ) -> Tensor:
        """A bool for each of `classes`, such that the set holds the label in that share of rows."""
        label_set = partial(self._fitted(every_model=True).label_set, coverage=coverage)
        with torch.no_grad():
            return self._in_batches(lambda x: (label_set(x),), x, batch_size, verbose)[0]

    def explain(
        self, x: Any, *, batch_size: int | None = None, verbose: bool = False
    ) -> Explanation:
        """Each model's weight and contribution, in the shape of `forward` with a last dimension
        for the models."""
        combiner = self._fitted()
        parts = self._in_batches(combiner.explanation_parts, x, batch_size, verbose)
        return Explanation(list(combiner.names), *parts)

    def outputs(
        self, x: Any, *, batch_size: int | None = None, verbose: bool = False
    ) -> dict[str, Any]:
        """Each model's outputs under its name, and those of `gate_features` under that name, for
        `fit(x, labels, outputs=...)`. It needs no fit, and `torch.save` takes the result."""
        schema, form = self._schema, self._schema.form
        if not schema.kinds:
            x, form = find_form(x, self._keys())
        pool = self._pool(self._questions(None) | schema.asked)
        combiner = self._combiner(replace(pool, unused=schema.unused))
        batches = Queries(form, self._keys()).cut(x, self._batching(batch_size, verbose))
        with torch.no_grad(), freezing.evaluating(self):
            return gather(combiner.pool, batches, combiner.target(schema.layout.multilabel))

    def report(self) -> Report:
        """How each model, their mean and the stack did on held-out rows, what gates the head, and
        how the models' classes were matched."""
        return self._fitted().report()

    def adapt(self, x: Any, labels: Any = None, sample_weight: Any = None) -> AdaptedEnsemble:
        """Adapt the fit to tasks from a few labelled rows of each, and keep no state.

        The result is called like the ensemble, and is differentiable through that step. Rows name
        their tasks under `task_key`, or else are all of one task.
        """
        form, keys = self._schema.form, self._keys()
        batches = labelled_batches(x, labels, sample_weight, keys, form=form)
        combiner = self._fitted(every_model=True).adapt(batches, Request(self.ignore_index))
        return AdaptedEnsemble(Queries(form, keys), combiner)

    def solve(
        self, x: Any, labels: Any = None, sample_weight: Any = None
    ) -> Callable[[Any], Tensor]:
        """Fit on a support set and keep no state. Returns the function that `forward` would be.

        Under the plain layer that is differentiable through the solve. A self-tuning head's search
        is not, so it refuses a support set that needs gradients.
        """
        batches = labelled_batches(x, labels, sample_weight, self._keys())
        combiner = self._combiner(self._pool(self._questions(batches.labels)))
        solved = combiner.solve(batches, Request(self.ignore_index))
        return self._function(solved.forward, solved.schema)

    def primal_loss(self, x: Any, labels: Any = None, sample_weight: Any = None) -> Tensor:
        """The plain layer's `primal_loss`, summed over the classes."""
        combiner = self._fitted()
        batches = labelled_batches(x, labels, sample_weight, self._keys(), form=self._schema.form)
        return torch.stack([combiner.primal_loss(batch) for batch in batches.items]).sum()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_schema" not in state:  # format 1
            state["_schema"] = Schema(state.pop("classes"), state.pop("_kinds"))
            state |= {
                "label_key": LABELS_KEY,
                "ignore_index": IGNORE_INDEX,
                "_other_preprocess": {},
            }
            state["_modules"]["preprocess"] = nn.ModuleDict()
        unset = dict.fromkeys(["task_key", "early_exit", "costs"])
        super().__setstate__({"class_columns": {}, **unset} | state)
        if "_trained" not in state:  # formats 1 and 2
            self._trained = self._learning()
            self.register_load_state_dict_post_hook(_remember_statistics)
            _remember_statistics(self)

    # The parts, put together for one call.

    def _function(
        self, forward: Callable[[Any], Tensor], schema: Schema
    ) -> Callable[[Any], Tensor]:
        """`forward`, for a batch in any form or for a loader."""
        queries = Queries(schema.form, self._keys())
        return lambda x: queries.answer(lambda batch: (forward(batch),), x)[0]

    def _in_batches(self, function: Answer, x: Any, size: int | None, verbose: bool) -> Any:
        queries = Queries(self._schema.form, self._keys())
        if in_graph():
            return queries.answer(function, x)

        def evaluated(batch: Any) -> tuple[Tensor, ...]:
            with freezing.evaluating(self):
                return function(batch)

        batching = self._batching(size, verbose)
        return queries.answer_in_batches(evaluated, x, batching, freezing.takes_gradients(self))

    def _batching(self, size: int | None, verbose: bool) -> Batching:
        cutting.check_size(size)
        schema, pool = self._schema, self._pool({})

        def size_for(x: Any) -> int:
            usual = max(cutting.usual_size(x, pool.most_rows()), schema.largest_batch)
            return size or schema.batch_size or usual

        return Batching(size, size_for, verbose, pool.pads_left())

    def _fitted(self, every_model: bool = False) -> Combiner:
        schema = self._schema
        if not schema.kinds:
            raise NotFittedError(
                "This ensemble is not fitted. Call fit() or load_state_dict() first."
            )
        require_plan(schema.exits, self.early_exit)
        weights: Any = self.head.W
        pool = self._pool(schema.asked, schema.legacy)
        gaps = schema.allows_missing
        pool = replace(pool, allow_missing=gaps, skips=pool.skips and gaps)
        seat = None if weights is None else weights.device
        return self._combiner(
            replace(pool, seat=seat, form=schema.form, unused=schema.unused), every_model
        )

    def _combiner(self, pool: Pool, every_model: bool = False) -> Combiner:
        self._keep_frozen()
        parts = self.head, pool, self._schema
        if self.early_exit is not None and not every_model:
            return ExitCombiner(*parts, self.early_exit, self.costs)
        return options.combiner_for(self.head)(*parts)

    def _pool(self, asked: dict[str, list[str]], legacy: bool = False) -> Pool:
        steps = {**dict(self.preprocess.items()), **self._other_preprocess}
        gate = self.gate_features
        return Pool(
            {
                name: adapt(name, model, asked.get(name, ()), legacy)
                for name, model in self._models().items()
            },
            {name: adapt(name, step) for name, step in steps.items()},
            adapt(GATE, gate) if callable(gate) else options.find_tap(self.base_models, gate),
            options.known_kinds(self.output_kinds, self.names, self.head),
            self.class_columns,
            self._keys(),
            self._device(),
            allow_missing=getattr(self.head, "allow_missing", False),
            skips=self.on_failure == "skip",
        )

    def _keys(self) -> Keys:
        return Keys(self.label_key, self.task_key, self.time_key)

    def _questions(self, labels: Any) -> dict[str, list[str]]:
        return options.find_questions(self._models(), self.class_columns, labels)
