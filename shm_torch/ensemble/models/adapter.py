"""What the ensemble asks of a model. The defaults are the answers for a plain function."""

from collections.abc import Sequence
from typing import Any, Literal

from torch import Tensor

from ..inputs import forms
from ..inputs.cutting import MOST_ROWS
from ..inputs.frames import Table
from .outputs import SCORE_NAMES, find_tensor
from .signature import keywords, signature_of, spread

Target = Literal["class", "labels", "values"]  # one of rival classes, multilabel, or regression
FEW_ROWS = 32  # a batch for a large pretrained network


class Adapter:
    """Stands before a base model, a preprocessor or `gate_features`."""

    pretrained = False  # it is frozen even where it is the gate
    gives_frames = False  # the layers of the model that it feeds give a vector for each moment

    def __init__(self, name: str, model: Any, asked: Sequence[str] = ()) -> None:
        """`asked` are the classes to ask about, for a model that has none of its own."""
        self.name, self.model, self.asked = name, model, asked

    @property
    def most_rows(self) -> int:
        """In a batch, unless the user says otherwise."""
        return MOST_ROWS

    def run(self, x: Any) -> Any:
        """Whatever the model returns for a batch."""
        frames = forms.map_leaves(lambda leaf: leaf.frame if isinstance(leaf, Table) else leaf, x)
        try:
            return spread(self.model, frames)
        except Exception:
            if not (isinstance(x, Table) and x.all_numeric):
                raise
            return self.model(x.numbers)  # a function that was written for tensors

    def reads(self, x: dict[str, Any]) -> list[str] | None:
        """The entries that it reads. None if it takes x whole."""
        return keywords(self.model, x)

    def with_task(self, x: Any, key: str, ids: Any, whole: Any) -> Any:
        """x with the task's id, if the model asks for that. `whole` is the batch as it came."""
        signature = signature_of(self.model)
        if key not in signature.names:
            return x
        if isinstance(x, dict) and all(name in x or name == key for name in signature.required):
            return x | {key: ids}
        return {signature.names[0]: x, key: ids}

    # As a base model.

    def scores(self, x: Any, target: Target) -> Any:
        """A tensor, or an array that only `table` can read."""
        output = self.run(x)
        scores = find_tensor(output, SCORE_NAMES)
        if scores is None:
            raise ValueError(
                f"Base model {self.name!r} returned {forms.describe(output)}. Wrap it in a module "
                "or function that returns its scores: a tensor, a tuple that starts with one, or a "
                "dict or object with `logits`."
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

    # As a preprocessor.

    def pieces(self, x: Any) -> list[Any]:
        """The batch, in as many parts as it takes for no row to change another's result."""
        return [x]

    def pads_left(self) -> bool:
        return False
