"""Read and check the ensemble's arguments."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import nn

from ..head import SHMHead
from ..layer import SupportingHyperplaneLayer
from .heads import AUTO, Combiner
from .heads.auto import AutoCombiner
from .heads.plain import PlainCombiner

Head = SHMHead | SupportingHyperplaneLayer


def combiner_for(head: Head) -> type[Combiner]:
    return AutoCombiner if isinstance(head, SHMHead) else PlainCombiner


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
                f"Base model {name!r} must be a module, a fitted scikit-learn model or a "
                "function, under a name without dots. To name the models, pass a dict."
            )
    return models


def split_modules(named: Mapping[str, Any]) -> tuple[nn.ModuleDict, dict[str, Any]]:
    """The modules, which follow `.to()` and are saved, and the rest."""
    modules = {name: value for name, value in named.items() if isinstance(value, nn.Module)}
    others = {name: value for name, value in named.items() if name not in modules}
    return nn.ModuleDict(modules), others


def make_head(head: Any) -> Head:
    if isinstance(head, SHMHead | SupportingHyperplaneLayer):
        return head
    if head not in (None, "auto"):
        raise ValueError(
            f'head must be "auto", an SHMHead, a SupportingHyperplaneLayer or None, not {head!r}.'
        )
    return SupportingHyperplaneLayer() if head is None else SHMHead()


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


def find_tap(base_models: nn.ModuleDict, gate_features: Any) -> nn.Module | None:
    """The layer that gate_features names, if it is a path."""
    if gate_features is None or callable(gate_features):
        return None
    if not isinstance(gate_features, str):
        raise ValueError("gate_features must be a layer's path, or a module or function of x.")
    layer: Any = base_models
    for name in gate_features.split("."):  # older torch cannot export `get_submodule`
        layer = getattr(layer, name, None)
    if not isinstance(layer, nn.Module):
        paths = [path for path, _ in base_models.named_modules() if path]
        paths.sort(key=lambda path: path.count("."))
        raise ValueError(
            f"gate_features={gate_features!r} is no layer of a base model. Some that are: "
            f"{paths[:20]}."
        )
    return layer
