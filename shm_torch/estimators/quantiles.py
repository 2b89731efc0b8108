"""Regressors that predict quantiles."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

LOSS_OPTIONS = ("loss", "objective", "loss_function")
LEVEL_OPTIONS = ("quantile", "quantile_alpha", "alpha")


def warn_of_quantile_models(models: Mapping[str, Any], loss: str) -> None:
    """A stack of points would move their quantiles to the mean, or to the median."""
    names = [
        name
        for name, model in models.items()
        if any(loss != "absolute" or str(level) != "0.5" for level in _levels(model))
    ]
    if names:
        warnings.warn(
            f"The estimators {names} are set to predict a quantile, but under loss={loss!r} the "
            "stack predicts the target's centre. To keep a quantile, pass its level, as in "
            "quantiles=[0.9].",
            stacklevel=2,
        )


def _levels(model: Any) -> Iterator[Any]:
    """The level of each part that has a quantile loss, or has a `quantile` and no other loss."""
    if isinstance(model, list | tuple):
        for part in model:
            yield from _levels(part)
    elif hasattr(model, "get_params") and not isinstance(model, type):
        options = model.get_params(deep=False)
        losses = [str(options[key]).lower() for key in LOSS_OPTIONS if key in options]
        if any("quantile" in each for each in losses) or (not losses and "quantile" in options):
            yield next((options[key] for key in LEVEL_OPTIONS if key in options), None)
        yield from _levels(list(options.values()))
