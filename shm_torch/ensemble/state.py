"""Check a saved state before any of it is loaded, so that a refused one changes nothing."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from ..errors import StateError
from ..fitted import FittedModule, check_state
from ..saving import HEADER, check_shapes, read_header


def own_header(saved: Mapping[str, Any], prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    """The ensemble's header, or nothing for a partial state, such as base weights alone."""
    if prefix + "head." + HEADER not in saved or prefix + HEADER not in saved:
        return {}
    header = read_header(saved[prefix + HEADER], options)
    if "head" not in header["options"] and options["head"] is not None:  # format 1
        raise StateError("The state was saved with the plain layer. Build with head=None.")
    return header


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
