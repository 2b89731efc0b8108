"""What to say when a model raises."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from ..inputs.entries import WrongInputError
from ..inputs.forms import describe
from .signature import signature_of

SKIPPED = "it counts as missing for this batch"
_WRONG_FORM = (TypeError, AttributeError, KeyError, IndexError)


def suggests_wrong_form(error: Exception) -> bool:
    """Whether code commonly raises this when it is given another type than it was written for."""
    library = type(error).__module__.partition(".")[0]
    return isinstance(error, _WRONG_FORM) or library in ("pandas", "polars")


def attempt(
    subject: str, adapter: Any, call: Callable[..., Any], x: Any, *more: Any, proven: bool
) -> Any:
    """Call the user's code. Its error surfaces with a note of whose it is. Only if the form of x
    is not yet `proven` to suit it, and may be the cause, is there advice on that."""
    try:
        return call(x, *more)
    except Exception as error:
        failed = f"{subject} failed on {describe(x)}."
        if not isinstance(error, WrongInputError) and (proven or not suggests_wrong_form(error)):
            error.add_note(failed)
            raise
        advice = "Pass a function of x that accepts this"
        if subject.startswith("Base model"):
            advice = (
                f"If it needs another form, pass preprocess={{{adapter.name!r}: function}}, with a "
                "tokenizer or a function that makes its input from x"
            )
        if not isinstance(x, Tensor) or isinstance(error, WrongInputError):
            raise ValueError(f"{failed} {advice}. The error was {error!r}.") from error
        if len(signature_of(adapter.model).required) > 1:
            failed += " It takes several inputs: pass a tuple, and batches of ((a, b), labels)."
        error.add_note(failed)
        raise


def tell_of(failures: Mapping[str, Exception], outcome: str, any_left: bool = True) -> None:
    """Warn of each model that on_failure="skip" has passed over. If none is left, raise."""
    if failures and not any_left:
        error = next(iter(failures.values()))
        listed = "; ".join(f"{name!r} raised {each!r}" for name, each in failures.items())
        error.add_note(f"Every base model failed: {listed}.")
        raise error
    for name, error in failures.items():
        warnings.warn(f"Base model {name!r} raised {error!r}, so {outcome}.", stacklevel=3)
