"""scripts/install with the real pip, offline, on empty stand-ins for the real packages."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from helpers import ROOT

pytestmark = pytest.mark.slow
PACKAGES = {
    ("numpy", "1.24"): [],
    ("numpy", "1.26"): [],
    ("numpy", "2.0"): [],
    ("numpy", "2.4"): [],
    ("torch", "2.5"): [],
    ("torch", "2.6"): [],
    ("torch", "2.13"): [],
    ("torch", "2.14"): [],
    ("qpth", "0.0.18"): ["numpy<2", "cvxpy"],
    ("cvxpy", "1.7"): ["numpy"],
    ("cvxpy", "1.9"): ["numpy>=2.4"],
    ("shap", "0.50"): ["numpy>=2"],
    ("matplotlib", "3.8"): ["numpy"],
}
PROJECT = """
[build-system]
requires = []
build-backend = "backend"
backend-path = ["."]

[project]
name = "shm-torch"
version = "1"
dependencies = ["numpy>=1.26", "torch>=2.6", "qpth>=0.0.18; python_version < '3'"]
optional-dependencies = { plot = ["matplotlib"], test = ["shm-torch[plot]"] }
"""
BACKEND = """
import shutil

def build_wheel(folder, *_, **__):
    shutil.copy(name := "shm_torch-1-py3-none-any.whl", folder)
    return name
"""


def write_wheel(folder, name, version, requirements):
    info = f"{name}-{version}.dist-info"
    metadata = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    metadata += [f"Requires-Dist: {each}" for each in requirements]
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{info}/METADATA", "\n".join(metadata))
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", f"{info}/METADATA,,\n{info}/WHEEL,,\n{info}/RECORD,,\n")


class Environment:
    """A venv, and a clone beside it."""

    def __init__(self, folder):
        self.folder = folder
        for part in "scripts", "wheels":
            (folder / part).mkdir()
        shutil.copy(ROOT / "scripts/install", folder / "scripts")
        (folder / "pyproject.toml").write_text(PROJECT)
        (folder / "constraints.txt").write_text("# As tested.\ntorch==2.13\n")
        (folder / "backend.py").write_text(BACKEND)
        write_wheel(folder, "shm_torch", "1", ["numpy", "torch", "qpth"])
        for (name, version), requirements in PACKAGES.items():
            write_wheel(folder / "wheels", name, version, requirements)
        subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)

    def run(self, *arguments):
        env = {k: v for k, v in os.environ.items() if not k.startswith(("PIP_", "PYTHONPATH"))}
        env |= {"PIP_CONFIG_FILE": os.devnull, "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "wheels"}
        command = [self.folder / "venv/bin/python", *arguments]
        return subprocess.run(command, cwd=self.folder, env=env, capture_output=True, text=True)

    def reset(self, **versions):
        for name, path in self.found().items():
            if name not in ("pip", "setuptools"):
                shutil.rmtree(path)
        (site,) = self.folder.glob("venv/lib/*/site-packages")
        for name, version in versions.items():
            shutil.unpack_archive(
                self.folder / f"wheels/{name}-{version}-py3-none-any.whl", site, "zip"
            )

    def found(self):
        paths = self.folder.glob("venv/lib/*/site-packages/*.dist-info")
        return {path.name.split("-")[0]: path for path in paths}

    def versions(self):
        found = {name: path.stem.split("-")[1] for name, path in self.found().items()}
        return {name: v for name, v in found.items() if name not in ("pip", "setuptools")}


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    return Environment(tmp_path_factory.mktemp("clone"))


@pytest.mark.parametrize(
    ("before", "arguments", "changed"),
    [
        ({}, [], {"numpy": "2.4", "torch": "2.13", "cvxpy": "1.9"}),
        ({"numpy": "1.26", "torch": "2.6"}, [], {"cvxpy": "1.7"}),
        (
            {"numpy": "2.0"},
            ["shap", "--extras", "test"],
            {"torch": "2.13", "cvxpy": "1.7", "shap": "0.50", "matplotlib": "3.8"},
        ),
        ({"numpy": "2.4", "torch": "2.5"}, ["torch"], {"torch": "2.14", "cvxpy": "1.9"}),
    ],
)
def test_it_adds_qpth_and_keeps_numpy_and_torch(environment, before, arguments, changed):
    environment.reset(**before)
    done = environment.run("scripts/install", *arguments)
    assert done.returncode == 0, done.stderr
    assert environment.versions() == before | changed | {"qpth": "0.0.18", "shm_torch": "1"}


@pytest.mark.parametrize(
    ("before", "arguments", "message"),
    [
        ({"numpy": "1.24"}, [], "asks for torch==2.13 and numpy==1.24"),
        ({"numpy": "1.26"}, ["shap"], "scripts/install numpy"),
        ({"torch": "2.5"}, [], "scripts/install torch"),
        ({}, ["--extras", "plots"], "no extra 'plots'"),
    ],
)
def test_a_conflict_changes_nothing(environment, before, arguments, message):
    environment.reset(**before)
    done = environment.run("scripts/install", *arguments)
    assert done.returncode and message in done.stderr
    assert environment.versions() == before
