"""What the ensemble asks of a model. The defaults are the answers for a plain function."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from ..inputs import forms
from ..inputs.cutting import MOST_ROWS
from ..inputs.frames import NumericFrame
from .failures import suggests_wrong_form
from .named_outputs import as_values, find_answers
from .outputs import SCORE_NAMES, find_tensor
from .signature import keywords, signature_of, spread

Target = Literal["class", "labels", "values"]  # one of rival classes, multilabel, or regression
FEW_ROWS = 32  # a batch for a large pretrained network


class Adapter:
    """Stands before a base model, a preprocessor or `gate_features`."""

    pretrained = False  # it is frozen even where it is the gate
    gives_frames = False  # the layers of the model that it feeds give a vector for each moment

    def __init__(
        self, name: str, model: Any, asked: Sequence[str] = (), legacy: bool = False
    ) -> None:
        """`asked` are the classes to ask about, for a model that has none of its own. For
        `legacy`, see `Schema`."""
        self.name, self.model, self.asked, self.legacy = name, model, asked, legacy

    @property
    def most_rows(self) -> int:
        """In a batch, unless the user says otherwise."""
        return MOST_ROWS

    def run(self, x: Any) -> Any:
        """Whatever the model returns for a batch."""
        frames = forms.map_leaves(
            lambda leaf: leaf.frame if isinstance(leaf, NumericFrame) else leaf, x
        )
        try:
            return spread(self.model, frames)
        except Exception as error:
            if not (isinstance(x, NumericFrame) and x.all_numeric) or isinstance(error, OSError):
                raise
            try:
                return self.model(x.numbers)  # a function that was written for tensors
            except Exception:
                if suggests_wrong_form(error):
                    raise
            raise

    def reads(self, x: dict[str, Any]) -> list[str] | None:
        """The entries that it reads. None if it takes x whole."""
        return keywords(self.model, x)

    def with_entries(self, x: Any, aside: dict[str, Any], whole: Any) -> Any:
        """x with the task's id or the time, if the model asks for them. `whole` is the batch as
        it came."""
        signature = signature_of(self.model)
        asked = {key: value for key, value in aside.items() if key in signature.names}
        if not asked:
            return x
        if isinstance(x, dict) and all(name in x or name in asked for name in signature.required):
            return x | asked
        return {signature.names[0]: x, **asked}

    # As a base model.

    def scores(self, x: Any, target: Target) -> Any:
        """A tensor, named outputs, or an array that only `table` can read."""
        output = self.run(x)
        scores = find_tensor(output, SCORE_NAMES)
        if scores is None and (answers := find_answers(output)) is not None:
            return torch.from_numpy(as_values(answers)) if target == "values" else answers
        if scores is None:
            raise ValueError(
                f"Base model {self.name!r} returned {forms.describe(output)}. Wrap it in a module "
                "or function that returns its scores: a tensor, a tuple that starts with one, or a "
                "dict or object with `logits`; or a class name for each row."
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

    def pieces(self, x: Any, model: Any) -> list[Any]:
        """The batch, in as many parts as it takes for no row to change the model's result for
        another."""
        return [x]

    def pads_left(self) -> bool:
        return False


def restore_entries(whole: Any, aside: dict[str, Any], wanted: Any, x: Any) -> Any:
    """x with those of the entries `aside` that are `wanted`, in their places in `whole`."""
    unwanted = [key for key in aside if key not in wanted]
    if len(unwanted) == len(aside):
        return x
    if isinstance(whole, NumericFrame):
        return whole.split(unwanted)[0]
    if isinstance(whole, dict):
        return {key: value for key, value in whole.items() if key not in unwanted}
    return whole
