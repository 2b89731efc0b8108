"""What the ensemble asks of a model. The defaults are the answers for a plain function."""

from typing import Any

from torch import Tensor

from ..inputs import forms
from ..inputs.frames import Table
from .outputs import SCORE_NAMES, find_tensor
from .signature import keywords, spread


class Adapter:
    """Stands before a base model, a preprocessor or `gate_features`."""

    def __init__(self, name: str, model: Any) -> None:
        self.name, self.model = name, model

    def run(self, x: Any) -> Any:
        """Whatever the model returns for a batch."""
        frames = forms.map_leaves(lambda leaf: leaf.frame if isinstance(leaf, Table) else leaf, x)
        try:
            return spread(self.model, frames)
        except Exception:
            if not (isinstance(x, Table) and x.all_numeric):
                raise
            return self.model(x.numbers)  # a function that was written for tensors

    def scores(self, x: Any, multilabel: bool) -> Any:
        """Its output as a base model: a tensor, or an array that only `table` can read."""
        output = self.run(x)
        scores = find_tensor(output, SCORE_NAMES)
        if scores is None:
            raise ValueError(
                f"Base model {self.name!r} returned {forms.describe(output)}. Wrap it in a module "
                "or function that returns its class scores: a tensor, a tuple that starts with "
                "one, or a dict or object with `logits`."
            )
        return scores

    def table(self, scores: Any, classes: list[Any]) -> Tensor:
        """The scores as (rows, columns). `classes` is empty if the columns are no rival classes."""
        return scores

    def class_names(self) -> list[Any]:
        """The model's own name for the class of each column, if it has such names."""
        return []

    def kind(self) -> str | None:
        """The kind of its scores, if that is known without a look at them."""
        return None

    def reads(self, x: dict[str, Any]) -> list[str] | None:
        """The entries that it reads. None if it takes x whole."""
        return keywords(self.model, x)
