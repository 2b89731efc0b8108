"""The manual's code and the examples of each release run unchanged.

`released_tests.py` runs the releases' own tests, and with them the example that needs torchrun.
"""

import os
import subprocess
from unittest.mock import patch

import matplotlib
import pytest
from helpers import ROOT
from manual import run_blocks

import shm_torch

matplotlib.use("Agg")
pytestmark = pytest.mark.slow
FIRST, SECOND = "653863b", "460279e"  # versions 1.0 and 1.1
SHARED_PAGES = ["README.md", "docs/architecture.md", "docs/pytorch.md", "docs/scikit-learn.md"]
PAGES = [(release, page) for release in (FIRST, SECOND) for page in SHARED_PAGES]
PAGES += [(SECOND, f"docs/{page}.md") for page in ("head", "layer", "solvers")]
EXAMPLES = {  # small sizes, and a line of the report
    "digits_specialists": ("--steps 30", "SHMEnsemble"),
    "frozen_networks": ("--steps 40", "logistic stacking"),
    "many_tasks": ("--tasks 50", "49 of 50 tasks"),
    "paper_example": ("", "162.5579"),
    "stacking": ("--rows 250", "SHMStackingClassifier"),
    "train_gate": ("--seeds 1 --steps 10", "trained"),
    "trust_map": ("", "Test accuracy"),
}
SCRIPTS = [(FIRST, name) for name in EXAMPLES if name != "frozen_networks"]
SCRIPTS += [(SECOND, name) for name in EXAMPLES]


def released(release, path):
    shown = subprocess.run(["git", "show", f"{release}:{path}"], cwd=ROOT, capture_output=True)
    if shown.returncode:
        pytest.skip("needs the repository's history")
    return shown.stdout.decode()


@pytest.mark.parametrize(("release", "page"), PAGES)
def test_the_manual(release, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with patch.dict(os.environ):
        namespace = run_blocks(released(release, page), page)
    assert namespace.keys() & {"shm_torch", *shm_torch.__all__}


@pytest.mark.parametrize(("release", "name"), SCRIPTS)
def test_the_examples(release, name, tmp_path, run_example):
    arguments, expected = EXAMPLES[name]
    script = tmp_path / f"{name}.py"
    script.write_text(released(release, f"examples/{name}.py"))
    assert expected in run_example(script, *arguments.split())
