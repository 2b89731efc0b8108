"""Where the head can run: it needs float64, which some devices, such as Apple's, do not have."""

import torch

CPU = torch.device("cpu")


def has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda", "meta") or torch.compiler.is_compiling():
        return device.type != "mps"
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def seat_of_head(device: torch.device) -> torch.device:
    """The device of a head whose base models are on this one."""
    return device if has_float64(device) else CPU


def wait_for(device: torch.device | None) -> None:
    """Let an accelerator finish, so that a clock tells the time of its work."""
    if device is not None and device.type in ("cuda", "mps", "xpu"):
        torch.accelerator.synchronize(device)
