import sys

import pytest
import torch
from helpers import ROOT, run_python

from shm_torch.solvers.compiled import compiled_path


@pytest.fixture
def stress(monkeypatch):
    """The stress script as a module."""
    monkeypatch.syspath_prepend(ROOT / "scripts/stress")
    yield __import__("run")
    for name in ("run", "certificate", "problems"):
        del sys.modules[name]


@pytest.mark.parametrize("route", ["compiled", "torch"])
def test_a_slice_of_the_stress_problems(stress, monkeypatch, route):
    if route == "compiled" and compiled_path() is None:
        pytest.skip("the compiled code is off, or was not built")
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    records = stress.run(route, range(30), batch=2)
    assert len(records) == 60 and stress.report([route], records)
    assert {record.entered for record in records} == {route == "compiled"}


def test_the_certificate_refuses_a_wrong_answer(stress):
    cases = stress.make_cases(1, 1)
    (fit,) = stress.fits(stress.solve(cases, "lowrank", torch.float64), cases[0].options)
    assert stress.is_right(cases[0], fit)
    assert not stress.is_right(cases[0], fit._replace(alpha=0.9 * fit.alpha))
    assert not stress.is_right(cases[0], fit._replace(margins=-fit.margins))


@pytest.mark.slow
def test_the_script_resumes_from_its_log(tmp_path):
    command = "scripts/stress/run.py", "--jobs", 1, "--log", tmp_path, "--problems"
    assert "| torch | 20 |" in run_python(*command, 20).stdout
    assert "| torch | 60 |" in run_python(*command, 60).stdout
    assert len((tmp_path / "torch-1.jsonl").read_text().splitlines()) == 60
