import os
import runpy
import sys
from contextlib import nullcontext

import pytest
import torch
from hypothesis import settings

from shm_torch.solvers import qpth

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    from threadpoolctl import threadpool_limits

    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    torch.set_num_threads(1)

DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


def pytest_addoption(parser):
    parser.addoption(
        "--meta",
        action="store_true",
        help="run the tests that take `device` with the default device set to meta",
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--meta"):
        items[:] = [item for item in items if "device" in item.fixturenames]


@pytest.fixture(params=DEVICES, scope="module")
def device(request):
    return torch.device(request.param)


@pytest.fixture(autouse=True)
def default_device(request):
    """Under --meta, any tensor made without naming its device lands on `meta`, and fails."""
    with torch.device("meta") if request.config.getoption("--meta") else nullcontext():
        yield


@pytest.fixture(params=["lowrank", "qpth"], scope="module")
def solver(request):
    if request.param == "qpth" and not qpth.available():
        pytest.skip("qpth is not installed")
    return request.param


@pytest.fixture
def without_qpth(monkeypatch):
    monkeypatch.setitem(sys.modules, "qpth", None)
    monkeypatch.setitem(sys.modules, "qpth.qp", None)


@pytest.fixture
def run_example(monkeypatch, capsys, tmp_path):
    """Runs a script in this process, on the CPU and in `tmp_path`, and returns what it prints."""

    def run(script, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [script.name, "--device", "cpu", *map(str, arguments)])
        with torch.random.fork_rng([]):
            runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    return run
