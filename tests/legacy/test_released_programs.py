"""The manual's code and the examples of each release run unchanged.

`released_tests.py` runs the releases' own tests, and with them the example that needs torchrun.
"""

import os
import subprocess
from unittest.mock import patch

import matplotlib
import pytest
from helpers import ROOT
from manual import BLOCK, run_blocks

import shm_torch

matplotlib.use("Agg")
pytestmark = pytest.mark.slow
RELEASES = FIRST, SECOND, THIRD = "653863b", "460279e", "d0629b5"  # versions 1.0, 1.1 and 1.2
SHARED_PAGES = ["README.md", "docs/architecture.md", "docs/pytorch.md", "docs/scikit-learn.md"]
PAGES = [(release, page) for release in RELEASES for page in SHARED_PAGES]
PAGES += [(r, f"docs/{page}.md") for r in (SECOND, THIRD) for page in ("head", "layer", "solvers")]
PAGES += [(THIRD, f"docs/{page}.md") for page in ("early-exit", "regression", "tasks", "training")]
EXAMPLES = {  # small sizes, and a line of the report
    "digits_specialists": ("--steps 30", "SHMEnsemble"),
    "frozen_networks": ("--steps 40", "logistic stacking"),
    "many_tasks": ("--tasks 50", "49 of 50 tasks"),
    "many_users": ("--users 90 --steps 5", "with tasks="),
    "paper_example": ("", "162.5579"),
    "pretrained_text": ("--rows 600", "new texts: accuracy"),
    "stacking": ("--rows 250", "SHMStackingClassifier"),
    "train_gate": ("--seeds 1 --steps 10", "trained"),
    "trust_map": ("", "Test accuracy"),
}
SINCE = {"frozen_networks": SECOND, "many_users": THIRD, "pretrained_text": THIRD}
SCRIPTS = [
    (release, name)
    for name in EXAMPLES
    for release in RELEASES[RELEASES.index(SINCE.get(name, FIRST)) :]
]


def released(release, path):
    """The file's text, unless a later release or today's file has the same code, and so runs it."""

    def text(commit):
        shown = subprocess.run(["git", "show", f"{commit}:{path}"], cwd=ROOT, capture_output=True)
        if shown.returncode:
            pytest.skip("needs the repository's history")
        return shown.stdout.decode()

    def code(source):
        return BLOCK.findall(source) if path.endswith(".md") else source

    own, *later = map(text, RELEASES[RELEASES.index(release) :])
    today = [(ROOT / path).read_text()] if (ROOT / path).exists() else []
    if code(own) in map(code, later + today):
        pytest.skip("another test runs the same code")
    return own


@pytest.mark.parametrize(("release", "page"), PAGES)
def test_the_manual(release, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")  # the README reads its data
    with patch.dict(os.environ):
        namespace = run_blocks(released(release, page), page)
    assert namespace.keys() & {"shm_torch", *shm_torch.__all__}


@pytest.mark.parametrize(("release", "name"), SCRIPTS)
def test_the_examples(release, name, tmp_path, run_example):
    arguments, expected = EXAMPLES[name]
    script = tmp_path / f"{name}.py"
    script.write_text(released(release, f"examples/{name}.py"))
    (tmp_path / "data").symlink_to(ROOT / "examples/data")
    assert expected in run_example(script, *arguments.split())
