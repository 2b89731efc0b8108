"""A fitted scikit-learn model, or anything else with its methods."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...estimator_outputs import align_outputs, choose_method, read_multilabel_outputs, votes
from ..inputs.entries import WrongInputError
from ..inputs.frames import NumericFrame
from .adapter import Adapter, Target, restore_entries

BINARY_CODES = {-1, 0, 1}  # -1/+1, 0/1 and bool labels mean the same


class Estimator(Adapter):
    def scores(self, x: Any, target: Target) -> Any:
        if target == "values":
            return torch.from_numpy(np.array(self.model.predict(self._input(x)), float))
        rows, method = self._input(x), self._method()
        # Before a fit, only the model can tell that it has several labels.
        if target == "labels" or _has_several_labels(self.model):
            return read_multilabel_outputs(self.name, self.model, method, rows)
        return np.asarray(getattr(self.model, method)(rows))

    def table(self, scores: Any, classes: list[Any]) -> Tensor:
        """A column for each class; of two, for the second alone."""
        if not classes:
            return torch.from_numpy(scores)
        known, method = self.class_names(), self._method()
        if same_binary(known, classes):
            classes = sorted(known, reverse=classes[0] > classes[1])
        elif isinstance(classes[0], str) and known == list(range(len(classes))):
            classes = known  # it was trained on the classes' numbers
        scores = align_outputs(self.name, scores, method, known or None, np.array(classes))
        return torch.from_numpy(votes(scores, len(classes)) if method == "predict" else scores)

    def class_names(self) -> list[Any]:
        known = getattr(self.model, "classes_", None)
        return (
            [] if known is None or _has_several_labels(self.model) else np.asarray(known).tolist()
        )

    def kind(self) -> str:
        return "score" if self._method() == "decision_function" else "probability"

    def reads(self, x: dict[str, Any]) -> None:
        return None

    def with_entries(self, x: Any, aside: dict[str, Any], whole: Any) -> Any:
        return restore_entries(whole, aside, getattr(self.model, "feature_names_in_", ()), x)

    def _method(self) -> str:
        return choose_method(self.name, self.model)

    def _input(self, x: Any) -> Any:
        """A tensor's rows flattened, and a frame if the model can take one."""
        if isinstance(x, dict) and len(x) == 1:
            (x,) = x.values()
        if isinstance(x, NumericFrame):
            fitted_on_arrays = not hasattr(self.model, "feature_names_in_") and (
                hasattr(self.model, "n_features_in_") or not hasattr(self.model, "get_params")
            )
            x = x.numbers if fitted_on_arrays and x.all_numeric else x.frame
        if isinstance(x, (dict, tuple)):
            raise WrongInputError("a scikit-learn model takes one X")
        if not isinstance(x, Tensor):
            return x
        rows = x.detach().reshape(len(x), -1).cpu()
        return (rows.float() if rows.dtype in (torch.float16, torch.bfloat16) else rows).numpy()


def _has_several_labels(model: Any) -> bool:
    known = getattr(model, "classes_", None)
    return isinstance(known, list) and bool(known) and np.ndim(known[0]) == 1


def same_binary(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) == 2 and {*first, *second} <= BINARY_CODES
