"""The manual's code and the examples of an earlier release run unchanged."""

import subprocess

import matplotlib
import pytest
from helpers import ROOT
from manual import run_blocks

import shm_torch

matplotlib.use("Agg")
pytestmark = pytest.mark.slow
RELEASE = "653863b"  # version 1.0
PAGES = ["README.md", "docs/architecture.md", "docs/pytorch.md", "docs/scikit-learn.md"]
EXAMPLES = {  # small sizes, and a line of the report
    "digits_specialists": ("--steps 30", "SHMEnsemble"),
    "many_tasks": ("--tasks 50", "49 of 50 tasks"),
    "paper_example": ("", "162.5579"),
    "stacking": ("--rows 250", "SHMStackingClassifier"),
    "train_gate": ("--seeds 1 --steps 10", "trained"),
    "trust_map": ("", "Test accuracy"),
}


def released(path):
    shown = subprocess.run(["git", "show", f"{RELEASE}:{path}"], cwd=ROOT, capture_output=True)
    if shown.returncode:
        pytest.skip("needs the repository's history")
    return shown.stdout.decode()


@pytest.mark.parametrize("page", PAGES)
def test_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_blocks(released(page), page).keys() & {*shm_torch.__all__}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples(name, tmp_path, run_example):
    arguments, expected = EXAMPLES[name]
    script = tmp_path / f"{name}.py"
    script.write_text(released(f"examples/{name}.py"))
    assert expected in run_example(script, *arguments.split())
