"""Messages for arguments that scikit-learn's stackers have and ours do not."""

from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, ParamSpec

from sklearn.base import ClassifierMixin

Arguments = ParamSpec("Arguments")
ABSENT = {
    "final_estimator": "its final estimator is always the SHM head, which gate, gate_strength and "
    "C tune",
    "passthrough": "its head always sees X, through the gate. Choose the columns with "
    "gate_features, or pass gate_features=[] for none",
}


def refuse_absent_arguments(
    stacker: Any, names: Collection[str], error: type[Exception] = ValueError
) -> None:
    reasons = [f"Drop {name}: {reason}." for name, reason in ABSENT.items() if name in names]
    if reasons:
        peer = "StackingClassifier" if isinstance(stacker, ClassifierMixin) else "StackingRegressor"
        raise error(" ".join([f"SHM{peer} differs from {peer}.", *reasons]))


def explains_absent_arguments(init: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Words the TypeError of a constructor. Its signature stays, as scikit-learn requires."""

    @wraps(init)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        stacker, *positional = args
        refuse_absent_arguments(stacker, kwargs, TypeError)
        if len(positional) > 1 and "cv" in kwargs and hasattr(positional[1], "fit"):
            refuse_absent_arguments(stacker, ["final_estimator"], TypeError)
        init(*args, **kwargs)

    return checked


def refuse_estimator_as_cv(stacker: Any) -> None:
    cv = stacker.cv
    if hasattr(cv, "fit") and not hasattr(cv, "split"):
        raise ValueError(
            f"The second argument is cv, but is {cv!r}. {type(stacker).__name__} has no "
            f"final_estimator: {ABSENT['final_estimator']}."
        )
