"""Check a saved state before any of it is loaded, so that a refused one changes nothing."""

import warnings
from collections.abc import Mapping
from typing import Any

from torch import nn

from ..errors import StateError
from ..fitted import FittedModule, check_state
from ..saving import HEADER, check_shapes, read_header
from .classes.order import AS_GIVEN, is_as_fitted
from .models import adapt
from .schema import Schema


def own_header(saved: Mapping[str, Any], prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    """The ensemble's header, or nothing for a partial state, such as base weights alone."""
    if prefix + "head." + HEADER not in saved or prefix + HEADER not in saved:
        return {}
    header = read_header(saved[prefix + HEADER], {})
    theirs, given = header["options"], options["names"]
    if unused := set(header.get("unused", ())):  # these need not be given
        if set(theirs["names"]) - unused <= set(given) <= set(theirs["names"]):
            options = options | {"names": theirs["names"]}
        if set(theirs["preprocess"]) - unused == set(options["preprocess"]) - unused:
            options = options | {"preprocess": theirs["preprocess"]}
    read_header(saved[prefix + HEADER], options)
    if "head" not in theirs and options["head"] is not None:  # format 1
        raise StateError("The state was saved with the plain layer. Build with head=None.")
    return header


def check_class_columns(
    models: Mapping[str, Any], class_columns: Mapping[str, Any], schema: Schema
) -> None:
    """The fit goes by the columns that it saved, whatever the ensemble was built with."""
    for name, model in models.items():
        if name in schema.unused or not schema.classes:
            continue
        if name in class_columns:
            if not is_as_fitted(
                adapt(name, model, schema.asked.get(name, ())), class_columns[name], schema
            ):
                raise StateError(
                    f"class_columns[{name!r}] picks other columns than the fit was made with. "
                    "Build the ensemble with the class_columns of the fit, or fit again."
                )
        elif schema.matches.get(name) == AS_GIVEN and name in schema.orders:
            warnings.warn(
                f"The fit was made with class_columns[{name!r}], which this ensemble lacks. It "
                "goes on reading the columns that it read then.",
                stacklevel=2,
            )


def check_module(module: nn.Module, saved: Mapping[str, Any], prefix: str) -> None:
    """Compare shapes, except where a module has its own way to load: it may take the saved ones."""
    if isinstance(module, FittedModule):
        check_state(module, saved, prefix)
    elif not _loads_its_own_way(module):
        own = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
        check_shapes({prefix + name: tensor for name, tensor in own}, saved)
        for name, child in module.named_children():
            check_module(child, saved, f"{prefix}{name}.")


def _loads_its_own_way(module: nn.Module) -> bool:
    owner = next(kind for kind in type(module).__mro__ if "_load_from_state_dict" in vars(kind))
    if owner.__module__.startswith("torch.nn.modules."):  # these only rename or fill in
        return bool(module._load_state_dict_pre_hooks) and not hasattr(module, "base_models")
    return True
