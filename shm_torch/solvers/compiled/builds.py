"""Find the builds of the compiled code that this CPU can run, and choose one."""

import os
from functools import cache
from importlib import import_module
from types import ModuleType

SWITCH = "SHM_TORCH_COMPILED"
INTERFACE = 1  # raise it, here and in module.cpp, when a function's arguments change


def compiled_path() -> str | None:
    """The instruction set of the compiled solver in use, or None if only torch code runs.

    It is "avx512", "avx2" or "portable": the best that was built and that this CPU has. Set the
    environment variable SHM_TORCH_COMPILED to 0 to turn the compiled code off, or to one of those
    names to require it. The variable is read at each solve.
    """
    wanted, found = os.environ.get(SWITCH) or "1", available()
    if wanted == "0":
        return None
    if wanted == "1":
        return next(iter(found), None)
    if wanted not in found:
        choices = ", ".join(["0 (off)", "1 (the best there is)", *found])
        raise ValueError(
            f"{SWITCH} is {wanted!r}, but this installation and CPU allow only: {choices}. Unset "
            "it, or, if a build is missing, install shm-torch again with GCC or Clang at hand."
        )
    return wanted


@cache
def available() -> dict[str, ModuleType]:
    """Best first. Merely loading a build that the CPU cannot run may crash, so ask before."""
    portable = _load("portable")
    builds = {name: _load(name) for name in portable.supported()} if portable else {}
    return {name: build for name, build in builds.items() if build}


def _load(name: str) -> ModuleType | None:
    try:
        build = import_module(f"._{name}", __package__)
    except ImportError:
        return None
    # An editable install may hold a build of older code.
    return build if hasattr(build, "interface") and build.interface() == INTERFACE else None
