"""What each base model's `fit` gets beside X and y."""

import warnings
from dataclasses import dataclass, replace
from inspect import Parameter, signature
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .inputs.tables import take_rows


@dataclass(frozen=True)
class FitArguments:
    values: dict[str, Any]
    on_trial: str | None = None  # the key of weights that `**params` may or may not take

    def for_rows(self, rows: np.ndarray, total: int) -> "FitArguments":
        """As in `cross_val_predict`, a value with an entry for each row is cut to the fold."""
        values = {
            key: take_rows(value, rows) if _length(value) == total else value
            for key, value in self.values.items()
        }
        return replace(self, values=values)

    def without_weights(self) -> "FitArguments":
        return FitArguments({k: v for k, v in self.values.items() if k != self.on_trial})


def arguments_by_name(models: dict[str, Any], params: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Without metadata routing, `name__argument` goes to the model of that name."""
    routed: dict[str, dict[str, Any]] = {name: {} for name in models}
    for key, value in params.items():
        name, _, argument = key.partition("__")
        if name not in models or not argument:
            raise ValueError(
                f"fit got {key!r}. Name the estimator that it is for, as in "
                f"{next(iter(models))}__{key}, or let the estimators request it under "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        routed[name][argument] = value
    return routed


def warn_unweighted(name: str) -> None:
    warnings.warn(
        f"Estimator {name!r} takes no sample_weight, so it is fitted without.", stacklevel=2
    )


def with_weights(
    name: str, model: Any, values: dict[str, Any], weight: np.ndarray | None
) -> FitArguments:
    """`values`, and the weights under the key that brings them to the model's last step."""
    if weight is None:
        return FitArguments(values)
    path, model, certain = _last_step(model)
    key = "__".join([*path, "sample_weight"])
    if not has_fit_parameter(model, "sample_weight"):
        if not _takes_any_keyword(model):
            warn_unweighted(name)
            return FitArguments(values)
        certain = False
    return FitArguments({key: weight} | values, None if certain else key)


def _last_step(model: Any) -> tuple[list[str], Any, bool]:
    """The names of the steps on the way to it, the step, and whether only pipelines lie between."""
    if isinstance(model, Pipeline):
        name, step = model.steps[-1]
        path, last, certain = _last_step(step)
        return [name, *path], last, certain
    # A search, or a transformer of the target, hands its arguments on.
    inner = getattr(model, "estimator", getattr(model, "regressor", None))
    if hasattr(inner, "fit") and _takes_any_keyword(model):
        path, last, _ = _last_step(inner)
        if path:
            return path, last, False
    return [], model, True


def _takes_any_keyword(model: Any) -> bool:
    parameters = signature(model.fit).parameters
    open_ended = any(each.kind is Parameter.VAR_KEYWORD for each in parameters.values())
    return open_ended and "sample_weight" not in parameters


def _length(value: Any) -> int | None:
    if shape := getattr(value, "shape", None):
        return shape[0]
    return len(value) if isinstance(value, list | tuple) else None
