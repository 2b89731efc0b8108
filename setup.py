"""Build the compiled solver, once for each instruction set. The rest is in pyproject.toml.

Every build is optional: without a working compiler the install succeeds, and torch code runs.
"""

import os
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

FOLDER = Path("shm_torch/solvers/compiled")
FLAGS = ["-std=c++17", "-g0", "-fvisibility=hidden", "-pthread"]
FLAGS += ["-O3", "-funroll-loops", "-fno-math-errno"]
MORE_FLAGS = os.environ.get("SHM_TORCH_BUILD_FLAGS", "").split()  # for scripts/sanitize
INSTRUCTION_SETS = {"portable": []}
if sysconfig.get_platform().endswith(("x86_64", "universal2")):
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-mavx512f", "-mavx512dq", "-mfma"]
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")  # one wheel for Python 3.11 and later


class Build(build_ext):
    def build_extensions(self) -> None:
        self.parallel = None  # the builds share one object file
        super().build_extensions()

    def build_extension(self, extension: Extension) -> None:
        """With OpenMP where torch has it, so as to share its threads. Failing that, without."""
        for threading in (["-fopenmp"], []) if sys.platform == "linux" else ([],):
            flags = INSTRUCTION_SETS[extension.name.rpartition("._")[2]]
            extension.extra_compile_args = [*FLAGS, *flags, *threading, *MORE_FLAGS]
            extension.extra_link_args = ["-pthread", *threading, *MORE_FLAGS]
            try:
                return super().build_extension(extension)
            except CCompilerError:
                if not threading:
                    raise


def extension(name: str) -> Extension:
    return Extension(
        ".".join([*FOLDER.parts, f"_{name}"]),
        sources=[(FOLDER / "module.cpp").as_posix()],
        depends=sorted(header.as_posix() for header in FOLDER.glob("*.hpp")),
        define_macros=[("MODULE", f"_{name}")] + [("Py_LIMITED_API", "0x030B0000")] * STABLE_ABI,
        py_limited_api=STABLE_ABI,
        optional=True,
    )


setup(
    ext_modules=[extension(name) for name in INSTRUCTION_SETS],
    cmdclass={"build_ext": Build},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI else {},
)
