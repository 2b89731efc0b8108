"""The head alone, on base outputs that the caller already holds."""

from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.validation import check_array

from ..explanation import Explanation
from .base import MarginClassifier, check_weights, draw_seed
from .columns import Column, from_series
from .encoding import GateEncoder, is_frame, take_columns, take_rows
from .folds import SEARCH_FOLDS, keep_rows, make_splits
from .heads import Rows
from .search import GATES, candidates, evaluate, search


class SHMClassifier(MarginClassifier):
    """A supporting hyperplane head on X = [base outputs | raw inputs].

    That is the layout of `StackingClassifier(passthrough=True)`. The outputs must be out-of-fold.

    Parameters
    ----------
    n_outputs : int, optional
        How many leading columns of X are base outputs. None means all, which leaves no gate.
    gate : {"auto", "linear", "rbf", "offset", "paper"}
        "offset" is an RBF gate with more landmarks that moves the planes but does not turn them.
    gate_strength, C : "auto" or float
        As in `SupportingHyperplaneLayer`. Each "auto" is searched by cross-validation, and the
        candidates are blended by their held-out margins.
    gate_features : columns or transformer, optional
        Which of the raw inputs gate the head. By default, all that can be encoded.
    layout : {"auto", "per_class", "shared"}
        For more than two classes, or labels. "per_class": each model has a column for each class,
        and a class sees only its own. "shared": every class sees all columns. "auto" takes the
        first if each model's columns add up to 1.
    cv : int, splitter or iterable of splits
        The folds of the search. A number of folds is stratified and honours `groups`.
    class_weight : dict or "balanced", optional
    random_state : int, RandomState or None
        Seeds the folds and the landmarks.
    device : str or torch.device
        Where to solve. The fitted estimator holds only arrays.

    Attributes
    ----------
    classes_ : ndarray, or a list of them for multilabel targets
    cv_results_ : dict
        For each candidate its `params`, `mean_test_score` (accuracy), `mean_test_hinge_loss` and
        `blend_weight`.
    best_params_ : dict
        The candidate of largest weight.
    """

    def __init__(
        self,
        n_outputs: int | None = None,
        *,
        gate: str = "auto",
        gate_strength: float | str = "auto",
        C: float | str = "auto",
        gate_features: Any = None,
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
        tags.input_tags.sparse = True
        return tags

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any, classes: Any = None) -> None:
        check_search_options(self)
        outputs, inputs = self._split_columns(X, reset=True)
        y = self._encode_labels(y, len(outputs), classes)
        weight, seed = check_weights(sample_weight, len(y)), draw_seed(self.random_state)
        if self.class_weight is not None:
            labels = y if self._multilabel else self.classes_[y]
            weight *= compute_sample_weight(self.class_weight, labels)
        present = weight > 0
        splits = keep_rows(make_splits(self.cv, outputs, y, groups, seed), present)
        if not present.all():
            kept = np.flatnonzero(present)
            outputs, y, weight = outputs[kept], y[kept], weight[kept]
            inputs = None if inputs is None else take_rows(inputs, kept)
        if not self._multilabel and len(np.unique(y)) < 2:
            raise ValueError("Only one class has rows of positive weight. Fit on two or more.")
        if self.C == "auto":
            weight /= weight.mean()  # the grid of C assumes weights of about 1

        exclusive = not self._multilabel and len(self.classes_) > 2
        targets = (np.arange(len(self.classes_))[:, None] if exclusive else 1) == y.T
        targets = np.atleast_2d(targets)
        self._learn_scale(outputs, len(targets))
        self.encoder_ = None if inputs is None else GateEncoder(self.gate_features, seed)
        x = outputs[:, :0] if self.encoder_ is None else self.encoder_.fit_transform(inputs, y)
        if self.gate == "paper" and x.shape[1] == 0:
            raise ValueError("gate='paper' needs raw inputs that vary. Use another gate.")

        grid = candidates(self.gate, self.gate_strength, self.C, x.shape[1] > 0)
        automatic = self.gate == self.gate_strength == self.C == "auto"
        rows = Rows(x, self._scaled(outputs), targets, weight, exclusive)
        self.members_, self.constant_, self.cv_results_ = search(
            rows, splits, grid, automatic and self.n_blocks_ == len(targets), seed, self.device
        )
        order = self.cv_results_["mean_test_hinge_loss"], -self.cv_results_["blend_weight"]
        self.best_params_ = grid[np.lexsort(order)[0]]

    def _explain(self, X: Any) -> Explanation:
        outputs, inputs = self._split_columns(X, reset=False)
        x = outputs[:, :0] if self.encoder_ is None else self.encoder_.transform(inputs)
        planes, scaled = evaluate(self.members_, self.constant_, x), self._scaled(outputs)
        parts = [planes[..., :-1], planes[..., :-1] * scaled.swapaxes(0, 1), planes[..., -1]]
        if len(self.constant_) == 1:
            parts = [part[:, 0] for part in parts]
        names = [f"y{index}" for index in range(scaled.shape[2])]
        if hasattr(self, "feature_names_in_"):
            names = self.feature_names_in_[: outputs.shape[1] : self.n_blocks_].tolist()
        return Explanation(names, *parts)

    def _split_columns(self, X: Any, reset: bool) -> tuple[np.ndarray, Any]:
        """The outputs as floats, and the raw inputs (or None) as they came."""
        if not is_frame(X):
            X = check_array(X, accept_sparse="csr", dtype=None, ensure_all_finite=False)
        self._check_columns(X, reset)
        width = X.shape[1]
        count = width if self.n_outputs is None else self.n_outputs
        if not isinstance(count, Integral) or not 1 <= int(count) <= width:
            raise ValueError(
                f"n_outputs must be an integer from 1 to n_features={width}, but is {count!r}. As "
                "a final_estimator, count each base model's columns and pass passthrough=True."
            )
        if is_frame(X):
            columns = [from_series(take_columns(X, index)) for index in range(count)]
        else:
            block = X[:, :count].toarray() if sparse.issparse(X) else X[:, :count]
            columns = [Column(*column) for column in enumerate(block.T)]
        outputs = np.column_stack([column.numbers() for column in columns])
        if not (finite := np.isfinite(outputs).all(0)).all():
            raise ValueError(
                f"Base output {columns[finite.argmin()].name!r} contains NaN or inf. Repair or "
                "drop that model; only the raw inputs after the first n_outputs may be missing."
            )
        return outputs, take_columns(X, slice(count, width)) if count < width else None

    def _learn_scale(self, outputs: np.ndarray, tasks: int) -> None:
        """Probabilities become 2p - 1, and other scores get a mean square of 1."""
        divisible = outputs.shape[1] % tasks == 0
        if self.layout not in ("auto", "per_class", "shared") or (
            self.layout == "per_class" and not divisible
        ):
            raise ValueError(
                f"layout must be 'auto', 'shared', or 'per_class' with a multiple of {tasks} "
                f"outputs, but is {self.layout!r} with {outputs.shape[1]}."
            )
        per_class = self.layout == "per_class"
        if self.layout == "auto" and divisible:
            per_class = np.allclose(outputs.reshape(len(outputs), -1, tasks).sum(2), 1, atol=0.01)
        self.n_blocks_ = tasks if per_class else 1
        blocks = outputs.reshape(len(outputs), -1, self.n_blocks_)
        low, high = blocks.min((0, 2)), blocks.max((0, 2))
        probability = (low >= -1e-6) & (high <= 1 + 1e-6)
        centre = np.where((low < 0) & (high > 0), 0, blocks.mean((0, 2)))
        unit = np.sqrt(np.square(blocks - centre[:, None]).mean((0, 2)))
        self.output_centre_ = np.where(probability, 0.5, centre)
        self.output_unit_ = np.where(probability | (low == high), 0.5, unit)

    def _scaled(self, outputs: np.ndarray) -> np.ndarray:
        blocks = outputs.reshape(len(outputs), -1, self.n_blocks_).transpose(2, 0, 1)
        return (blocks - self.output_centre_) / self.output_unit_


def check_search_options(estimator: Any) -> None:
    gates = ("auto", *GATES, "paper")
    if estimator.gate not in gates:
        raise ValueError(f"gate must be one of {gates}, but is {estimator.gate!r}.")
    for name, rule, valid in [
        ("C", "> 0", lambda value: value > 0),
        ("gate_strength", ">= 0", lambda value: 0 <= value < np.inf),
    ]:
        value = getattr(estimator, name)
        if not (valid(value) if isinstance(value, Real) else str(value) == "auto"):
            raise ValueError(f"{name} must be 'auto' or a number {rule}, but is {value!r}.")
