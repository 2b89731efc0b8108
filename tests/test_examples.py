"""Each example, at a small size. They run in this process, which has torch loaded already."""

import re

import matplotlib
import pytest
from helpers import ROOT

matplotlib.use("Agg")


@pytest.fixture
def run(run_example):
    return lambda name, *arguments: run_example(ROOT / "examples" / name, *arguments)


def percent(output, label):
    return float(re.search(rf"{label} +([\d.]+)%", output)[1])


def test_frozen_networks(run):
    output = run("frozen_networks.py", "--steps", 40)
    assert percent(output, '"auto".') > percent(output, "logistic stacking") > 50


def test_stacking(run, solver):
    output = run("stacking.py", "--rows", 250)
    assert percent(output, f"SHM layer, {solver}") > percent(output, "logistic regression") > 80
    assert percent(output, " SHMStackingClassifier") > percent(output, " StackingClassifier")


def test_paper_example(run, tmp_path):
    assert "162.5579" in run("paper_example.py")
    assert (tmp_path / "supporting_hyperplanes.png").stat().st_size > 10_000


def test_digits_specialists(run):
    output = run("digits_specialists.py", "--steps", 30)
    assert percent(output, "SHMEnsemble") > percent(output, "averaging")


def test_train_gate(run, solver):
    output = run("train_gate.py", "--solver", solver, "--seeds", 1, "--steps", 40)
    assert percent(output, ", trained") > percent(output, "untrained") + 3


def test_many_tasks(run):
    output = run("many_tasks.py", "--tasks", 50)
    assert "49 of 50 tasks" in output and "Task 0 has only one class" in output
    assert float(output.split()[-1]) < 1e-2


def test_trust_map(run, tmp_path):
    assert percent(run("trust_map.py"), "Test accuracy") > 85
    assert (tmp_path / "trust_map.png").stat().st_size > 10_000


def test_forecast_stream(run, tmp_path):
    output = run("forecast_stream.py", "--weeks", 20)
    mean, once, updated = map(int, re.findall(r"MAE (\d+) MW", output))
    assert updated < min(mean, once) and 80 < percent(output, "cover") < 96
    assert (tmp_path / "forecast_stream.png").stat().st_size > 10_000


@pytest.mark.slow
def test_pretrained_text(run):
    output = run("pretrained_text.py", "--rows", 600)
    best = max(percent(output, name) for name in ("distilbert", "lexicon", "tfidf", "minilm"))
    assert percent(output, "new texts: accuracy") > best > 75


@pytest.mark.slow
def test_many_users(run):
    output = run("many_users.py", "--users", 90, "--steps", 5)
    losses = dict(re.findall(r"^  (\S.*?) +(\d\.\d+)$", output, re.M))
    assert float(losses["with tasks="]) < 0.97 * float(losses["shared planes"])
    adapted = float(losses["adapted, on the gate trained through it"])
    assert adapted < 0.97 * float(losses["shared head"])
