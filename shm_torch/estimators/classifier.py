"""The head alone, on base outputs that the caller already holds."""

import warnings
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_array

from ..estimator_outputs import is_gap
from ..explanation import Explanation
from ..head import Source
from ..legacy.estimators import explain_planes
from ..saving import FORMAT
from .base import draw_seed
from .copies import find_originals, row_points, table_values
from .failures import check_answers
from .folds import SEARCH_FOLDS, SearchFolds, group_codes, is_count, keep_rows, make_splits
from .head_calls import (
    HeadInputs,
    HeadRows,
    new_head,
    output_kinds,
    within_range,
)
from .inputs import EncoderSupervision, GateReport, InputEncoder
from .inputs.tables import Table, column_names, is_frame, take_columns, take_rows
from .key_columns import without
from .layout import OutputLayout, find_layout
from .margins import MarginClassifier
from .targets import check_groups, check_weights


class SHMClassifier(MarginClassifier):
    """An `SHMHead` on X = [base outputs | raw inputs].

    That is the layout of `StackingClassifier(passthrough=True)`. The outputs must be out-of-fold.

    Parameters
    ----------
    n_outputs : int, optional
        How many leading columns of X are base outputs. None means all, which leaves no gate.
    gate : {"auto", "linear", "rbf", "offset", "paper", "monotone"}
        "offset" is an RBF gate that moves the planes but does not turn them. "monotone" has no
        gate, and no weight below 0.
    gate_strength, C : "auto" or float
        As in `SupportingHyperplaneLayer`. Each "auto" is searched by cross-validation, and the
        learners are blended by their held-out margins.
    gate_features : columns or transformer, optional
        Which of the raw inputs gate the head. By default, all that can be encoded and do not
        follow the rows' order.
    task_column : name or position, optional
        The column that holds each row's task, as integers or text. Each task gets random effects,
        and an unknown one none. The column is neither an output nor gates.
    time_column : name or position, optional
        The column that holds when each row's outcome became known, as numbers or dates. The search
        then predicts later rows from earlier ones. It is neither an output nor gates.
    allow_missing : bool
        Whether NaN in a model's output means that it gave no answer. By default it is refused.
    max_models : int, optional
        The most models to keep. `used_models` names them, and the others' columns are never read.
    layout : {"auto", "per_class", "shared"}
        For more than two classes, or labels. "per_class": each model has a column for each class,
        and a class sees only its own. "shared": every class sees all columns. "auto" takes the
        first if each model's columns add up to 1. It also finds models that give one column: their
        predicted label, or an estimate of an ordered class.
    cv : int, splitter or iterable of splits
        The folds of the search. A number gives stratified blocks of adjacent rows, and honours
        `groups`.
    class_weight : dict or "balanced", optional
    random_state : int, RandomState or None
        Seeds the rows and directions that the head samples from large data.
    device : str or torch.device
        Where to solve. The fitted estimator lives on the CPU.

    Attributes
    ----------
    classes_ : ndarray, or a list of them for multilabel targets
    cv_results_ : dict
        For each setting its `params`, `mean_test_score` (accuracy), `mean_test_hinge_loss` and
        `blend_weight`.
    best_params_ : dict
        The setting of largest weight.
    gate_report_ : dict
        Each input column's encoding, or why it was left out. It prints as a table.
    head_ : SHMHead
    """

    def __init__(
        self,
        n_outputs: int | None = None,
        *,
        gate: str = "auto",
        gate_strength: float | str = "auto",
        C: float | str = "auto",
        gate_features: Any = None,
        task_column: Any = None,
        time_column: Any = None,
        allow_missing: bool = False,
        max_models: int | None = None,
        layout: str = "auto",
        cv: Any = SEARCH_FOLDS,
        class_weight: Any = None,
        random_state: Any = 0,
        device: Any = "cpu",
    ) -> None:
        self.n_outputs = n_outputs
        self.gate = gate
        self.gate_strength = gate_strength
        self.C = C
        self.gate_features = gate_features
        self.task_column = task_column
        self.time_column = time_column
        self.allow_missing = allow_missing
        self.max_models = max_models
        self.layout = layout
        self.cv = cv
        self.class_weight = class_weight
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Search, blend and calibrate. No fold splits one of the `groups`."""
        return self._fit_whole(X, y, sample_weight, groups)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.allow_missing
        return tags

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> None:
        self._check_head_options()
        seed = draw_seed(self.random_state)
        X = self._check_table(X, reset=True)
        labels, (tasks, times) = self._check_targets(X, y), self._find_keys(X)
        if times is not None and not is_count(self.cv):
            raise ValueError("time_column decides the folds, so cv must be a number of them.")
        outputs, inputs = self._split_columns(X)
        weight = self._head_weight(check_weights(sample_weight, len(labels)), labels)
        groups, kept = check_groups(groups, len(labels)), weight > 0
        splits = None
        if not is_count(self.cv):
            splits = keep_rows(make_splits(self.cv, outputs, labels, groups), kept) or None
        folds = SearchFolds(
            splits, group_codes(groups, kept), None if times is None else times[kept]
        )
        if not kept.all():
            outputs, labels, weight = outputs[kept], labels[kept], weight[kept]
            tasks = None if tasks is None else tasks[kept]
            inputs = None if inputs is None else take_rows(inputs, np.flatnonzero(kept))

        layout, classes = find_layout(self.layout, outputs, labels, self.classes_)
        if len(classes) > len(self.classes_):
            self.classes_, labels = classes, np.searchsorted(classes, self.classes_)[labels]
        self.n_blocks_, self.class_columns_ = layout.block, layout.columns
        self.readers_ = layout.readers
        scores = layout.arrange(outputs)
        self.encoder_, x = None, outputs[:, :0]
        if inputs is not None:
            self.encoder_ = InputEncoder(self.gate_features, seed).choose(inputs)
            originals = find_originals(row_points(inputs, table_values(inputs)), labels)
            supervision = EncoderSupervision(
                labels, scores, folds.numbers(labels, originals), originals, None
            )
            x = self.encoder_.fit_transform(inputs, supervision)
        elif self.gate_features is not None and np.size(self.gate_features):
            warnings.warn(
                f"gate_features={self.gate_features!r} is not used: every column of X is a base "
                "output. Say how many are with n_outputs.",
                stacklevel=2,
            )
        models = list(map(Source, self._names()))
        rows = HeadRows(HeadInputs(x, scores, tasks), labels, weight, folds, models)
        self._fit_head(rows, output_kinds(scores), seed)

    def _fit_encoded(self, rows: HeadRows, kinds: list[str], classes: Any) -> Self:
        """For the stacker: as if fitted on the table [scores | x], but with no second encoding."""
        x, scores = rows.inputs.x, rows.inputs.scores
        self._format, self.classes_, self.column_labels_ = FORMAT, classes, None
        self.n_features_in_ = scores[0].size + x.shape[1]
        self.n_blocks_ = scores.shape[2] if scores.ndim == 3 else 1
        self.class_columns_ = self.readers_ = None
        self.encoder_ = InputEncoder.of_encoded(x) if x.shape[1] else None
        self._fit_head(rows, kinds, self.random_state)
        return self

    def _fit_head(self, rows: HeadRows, kinds: list[str], seed: int) -> None:
        self.head_, self.output_kinds_ = new_head(self, rows, kinds, seed), kinds
        self._keep_results()
        self.gate_report_ = GateReport() if self.encoder_ is None else self.encoder_.report

    def _layout(self) -> OutputLayout:
        fitted = vars(self)  # earlier releases saved fewer of these
        return OutputLayout(self.n_blocks_, fitted.get("class_columns_"), fitted.get("readers_"))

    def _output_columns(self) -> np.ndarray:
        keys = [key.position for key in self._keys]
        return np.delete(np.arange(self.n_features_in_), keys)[: self.n_outputs]

    def _unread_outputs(self) -> np.ndarray:
        """Which of the output columns belong to models that `max_models` left out."""
        count = len(self._output_columns())
        if getattr(self.head_, "max_models", None) is None:
            return np.zeros(count, dtype=bool)
        models = np.searchsorted(self._layout().starts(count), np.arange(count), "right") - 1
        return ~np.isin(models, list(self.head_.used_models))

    def _names(self) -> list[str]:
        """Each model is named after its first column."""
        columns = self._output_columns()
        starts = columns[self._layout().starts(len(columns))]
        if hasattr(self, "feature_names_in_"):
            return self.feature_names_in_[starts].tolist()
        return [f"y{index}" for index in range(len(starts))]

    def _explain(self, X: Any) -> Explanation:
        if self._format > 1:
            return super()._explain(X)
        parts = explain_planes(self, *self._split_columns(self._check_table(X, reset=False)))
        return Explanation(self._names(), *parts)

    def _encode(self, X: Any) -> HeadInputs:
        unread = self._unread_outputs()
        optional = [*self._output_columns()[unread], *([self._time.position] if self._time else [])]
        X = self._check_table(self._with_unread_columns(X, optional), reset=False)
        outputs, inputs = self._split_columns(X, unread)
        x = outputs[:, :0] if self.encoder_ is None else self.encoder_.transform(inputs)
        scores = self._layout().arrange(outputs)
        return HeadInputs(x, self._within_range(scores, self._names()), self._task_ids(X))

    def _within_range(self, scores: np.ndarray, names: list[str]) -> np.ndarray:
        # Up to format 3 the kinds were an option of the head.
        kinds = getattr(self, "output_kinds_", None) or self.head_.output_kinds or []
        return within_range(kinds, scores, names)

    def _check_table(self, X: Any, reset: bool) -> Any:
        if not is_frame(X):
            X = check_array(X, accept_sparse="csr", dtype=None, ensure_all_finite=False)
        self._check_columns(X, reset)
        return X

    def _split_columns(self, X: Any, unread: np.ndarray | None = None) -> tuple[np.ndarray, Any]:
        """The outputs as floats, and the raw inputs (or None) as they came."""
        X = without(self._keys, X)
        width = X.shape[1]
        count = width if self.n_outputs is None else self.n_outputs
        if not isinstance(count, Integral) or not 1 <= int(count) <= width:
            raise ValueError(
                f"n_outputs must be an integer from 1 to n_features={width}, but is {count!r}. As "
                "a final_estimator, count each base model's columns and pass passthrough=True."
            )
        read = np.arange(int(count)) if unread is None else np.flatnonzero(~unread)
        table, outputs = Table(take_columns(X, read.tolist())), np.zeros((X.shape[0], count))
        outputs[:, read] = _read_outputs(table, self._classes())
        for position in np.flatnonzero(~np.isfinite(outputs).all(0)).tolist():
            subject = f"Base output {(column_names(X) or range(width))[position]!r} contains"
            check_answers(subject, outputs[:, [position]], self.allow_missing)
        return outputs, take_columns(X, slice(count, width)) if count < width else None


def _read_outputs(table: Table, classes: np.ndarray | None) -> np.ndarray:
    """A predicted label that is text becomes its class's index."""
    outputs = table.floats
    if outputs is None:
        labels = [] if classes is None else classes.tolist()
        indices = {label: index for index, label in enumerate(labels) if isinstance(label, str)}

        def number(value: Any) -> float:
            if isinstance(value, str) and value in indices:
                return indices[value]
            return np.nan if is_gap(value) else float(value)

        outputs = np.empty((table.rows, len(table.names)))
        for position, name in enumerate(table.names):
            values = table.column(position).values
            try:
                outputs[:, position] = list(map(number, values))
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(
                    f"Column {name!r} must hold numbers, or labels that y has, but: {error}."
                ) from error
    return outputs
