"""Read and check the ensemble's arguments."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import nn

from ..head import SHMHead, SHMRegressionHead
from ..layer import SupportingHyperplaneLayer
from .heads import AUTO, Combiner
from .heads.auto import AutoCombiner
from .heads.plain import PlainCombiner
from .heads.regression import RegressionCombiner
from .inputs.batches import to_array
from .inputs.forms import Keys
from .models import Pipeline, adapt
from .models.tap import Tap

Head = SHMHead | SHMRegressionHead | SupportingHyperplaneLayer
_COMBINERS: list[tuple[Any, type[Combiner]]] = [
    (SHMHead, AutoCombiner),
    (SHMRegressionHead, RegressionCombiner),
    (SupportingHyperplaneLayer, PlainCombiner),
]


def make_head(head: Any, **options: Any) -> Head:
    """`options` are the ensemble's that belong to its head, or None where they are not given."""
    given = {name: value for name, value in options.items() if value is not None}
    for kind, combiner in _COMBINERS:
        if not (isinstance(head, kind) or head == combiner.NAME):
            continue
        if strange := [name for name in given if name not in combiner.OPTIONS]:
            needed = "" if strange[0] in ("loss", "quantiles") else f"{AUTO} or "
            raise ValueError(f'{strange[0]} needs {needed}SHMEnsemble(models, "regression").')
        if not isinstance(head, kind):
            return kind(**given)
        for name, value in given.items():
            setattr(head, name, value)
        return head
    raise ValueError(
        'head must be "auto", "regression", None, an SHMHead, an SHMRegressionHead or a '
        f"SupportingHyperplaneLayer, not {head!r}."
    )


def check_on_failure(on_failure: Any, head: Any) -> None:
    if on_failure not in ("raise", "skip"):
        raise ValueError(f'on_failure must be "raise" or "skip", not {on_failure!r}.')
    if on_failure == "skip" and (head is None or isinstance(head, SupportingHyperplaneLayer)):
        raise ValueError(f'on_failure="skip" needs a self-tuning head: {AUTO}, or "regression".')


def combiner_for(head: Head) -> type[Combiner]:
    (found,) = [combiner for kind, combiner in _COMBINERS if isinstance(head, kind)]
    return found


def name_models(base_models: Sequence[Any] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(base_models, Mapping | nn.ModuleDict):
        models = dict(base_models.items())
    elif not isinstance(base_models, Iterable):
        raise ValueError("base_models must be a list or a dict. For one model, pass [model].")
    else:
        models = {f"model{index}": model for index, model in enumerate(base_models)}
    if not models:
        raise ValueError("base_models is empty. Pass at least one model.")
    for name, model in models.items():
        can_run = callable(model) or hasattr(model, "predict")
        if not isinstance(name, str) or "." in name or not can_run:
            raise ValueError(
                f"Base model {name!r} must be a module, a pipeline, a fitted scikit-learn model or "
                "a function, under a name without dots. To name the models, pass a dict."
            )
        if isinstance(model, torch.export.ExportedProgram):
            models[name] = model.module()
    return models


def split_modules(named: Mapping[str, Any]) -> tuple[nn.ModuleDict, dict[str, Any]]:
    """The modules, which follow `.to()` and are saved, and the rest."""
    modules = {name: value for name, value in named.items() if isinstance(value, nn.Module)}
    others = {name: value for name, value in named.items() if name not in modules}
    return nn.ModuleDict(modules), others


def check_kinds(output_kinds: Mapping[str, str], names: list[str], head: Head) -> None:
    kinds = combiner_for(head).KINDS
    for name, kind in output_kinds.items():
        if name not in names or kind not in kinds:
            raise ValueError(
                f"output_kinds must map names among {names} to one of {kinds}, but has "
                f"{name!r}: {kind!r}. {AUTO} takes {AutoCombiner.KINDS}."
            )


def known_kinds(output_kinds: Mapping[str, str], names: list[str], head: Head) -> Mapping[str, str]:
    """The kinds that the user has given, to the ensemble or else to its head."""
    of_head = getattr(head, "output_kinds", None)
    if of_head is None:
        return output_kinds
    each = [of_head] * len(names) if isinstance(of_head, str) else of_head
    return {**{n: kind for n, kind in zip(names, each, strict=False) if kind}, **output_kinds}


def check_preprocess(preprocess: Any, names: list[str]) -> None:
    if not isinstance(preprocess, Mapping | nn.ModuleDict) or not all(
        name in names and callable(function) for name, function in preprocess.items()
    ):
        raise ValueError(
            f"preprocess must be a dict from names among {names} to tokenizers, modules or "
            "functions."
        )


def check_keys(keys: Keys, head: Head) -> None:
    for option, key in (("task_key", keys.task), ("time_key", keys.time)):
        if key is None:
            continue
        if not isinstance(key, str) or keys.count(key) > 1:
            raise ValueError(
                f"{option} must name an entry other than the labels', and of its own, not {key!r}."
            )
        if isinstance(head, SupportingHyperplaneLayer):
            raise ValueError(f'{option} needs a self-tuning head: {AUTO}, or "regression".')


def read_class_columns(given: Any, names: list[str], head: Head) -> dict[str, dict[Any, list[Any]]]:
    """For each model, a list of columns under each class."""
    if given and isinstance(head, SHMRegressionHead):
        raise ValueError("A regression has no classes. Wrap a model to pick among its columns.")
    if not isinstance(given, Mapping) or not all(
        name in names and isinstance(chosen, Mapping) and chosen for name, chosen in given.items()
    ):
        raise ValueError(
            f"class_columns must map names among {names} to dicts from your labels to that model's "
            'columns, such as {"resnet": {"cat": [281, 282], "dog": 207}}.'
        )

    def listed(columns: Any) -> list[Any]:
        columns = columns.tolist() if hasattr(columns, "tolist") else columns
        return [columns] if isinstance(columns, (str, Integral)) else list(columns)

    return {
        name: {listed(label)[0]: listed(columns) for label, columns in chosen.items()}
        for name, chosen in given.items()
    }


def find_questions(
    models: dict[str, Any], class_columns: dict[str, dict[Any, list[Any]]], labels: Any
) -> dict[str, list[str]]:
    """The classes of each model that has none of its own, such as a zero-shot pipeline or a vote:
    the names in its class_columns. Without those, a pipeline asks about the labels."""
    asked = {}
    for name, model in models.items():
        names = [each for columns in class_columns.get(name, {}).values() for each in columns]
        if not names and labels is not None and isinstance(adapt(name, model), Pipeline):
            names = np.ravel(to_array(labels)).tolist()
        if names:
            asked[name] = sorted({each for each in names if isinstance(each, str)})
    return asked


def find_tap(base_models: nn.ModuleDict, gate_features: Any) -> Tap | None:
    """The layer that gate_features names, if it is a path."""
    if gate_features is None or callable(gate_features):
        return None
    if not isinstance(gate_features, str):
        raise ValueError("gate_features must be a layer's path, or a module or function of x.")
    trail: list[Any] = [base_models]
    for name in gate_features.split("."):  # older torch cannot export `get_submodule`
        trail.append(getattr(trail[-1], name, None))
    if not isinstance(trail[-1], nn.Module):
        paths = [path for path, _ in base_models.named_modules() if path]
        paths.sort(key=lambda path: path.count("."))
        raise ValueError(
            f"gate_features={gate_features!r} is no layer of a base model that is a torch module. "
            f"Some that are: {paths[:20]}."
        )
    return Tap(gate_features, trail[1:])
