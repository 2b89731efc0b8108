"""The header of a saved state: its format version, and the options it was fitted under.

It is JSON in a uint8 tensor, so that `weights_only=True` and safetensors both take it.
"""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .errors import StateError

FORMAT = 4
HEADER = "_extra_state"  # its key in a state_dict


def check_format(version: int) -> None:
    if version > FORMAT:
        raise StateError(
            f"This was saved in format {version}, but this release of shm_torch reads formats up "
            f"to {FORMAT}. Upgrade shm-torch."
        )


def write_header(options: dict[str, Any], **facts: Any) -> Tensor:
    text = json.dumps({"format": FORMAT, "options": options, **facts}, sort_keys=True)
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")


def check_shapes(own: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
    """torch reports a wrong shape only after loading the rest, which would mix two models."""
    for key in own.keys() & saved.keys():
        if key.endswith(HEADER):
            continue
        sized = isinstance(own[key], Tensor) and not is_lazy(own[key])
        if sized and own[key].shape != saved[key].shape:
            raise StateError(
                f"{key} was saved with shape {tuple(saved[key].shape)}, but has shape "
                f"{tuple(own[key].shape)} here. Build the module as it was when saved."
            )


def read_header(header: Tensor | None, options: dict[str, Any]) -> dict[str, Any]:
    """Parse a header, and check it against the options of the module that is to load it."""
    try:
        saved = json.loads(bytes(header.tolist() if header is not None else []))
    except (TypeError, ValueError):
        raise StateError(
            "This state has no readable '_extra_state' entry, which holds its format and options. "
            "Load a whole state_dict of the same class, and cast only its floating-point entries. "
            "To load only parameters, pass those alone, with strict=False."
        ) from None
    check_format(saved["format"])
    differences = [
        f"{name}={saved['options'][name]!r} (here {value!r})"
        for name, value in options.items()
        if saved["options"].get(name, value) != value
    ]
    if differences:
        raise StateError(
            f"The options do not match. The state was saved with {', '.join(differences)}. Build "
            "the module with the saved options, then load again."
        )
    return saved
