"""Files that earlier releases saved must give the same margins for ever."""

import json
import pickle

import numpy as np
import pytest
import torch
from estimator_cases import cases, results
from helpers import ROOT, close
from later_cases import bounds_of, later_cases
from make import modules, tables, tuned_data, tuned_modules
from safetensors.torch import load_file
from sklearn.base import clone

from shm_torch import SupportingHyperplaneLayer
from shm_torch.estimators.encoding import GateEncoder
from shm_torch.saving import FORMAT

FOLDERS = [ROOT / f"tests/saved/format{version}" for version in range(1, FORMAT + 1)]


@pytest.mark.parametrize("name", ["linear", "paper", "rbf", "module", "ensemble"])
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_saved_states(folder, name):
    expected = load_file(folder / "expected.safetensors")
    inputs = (expected["x"][0],) if name == "ensemble" else (expected["x"], expected["y"])
    states = (
        torch.load(folder / f"{name}.pt", weights_only=True),
        load_file(folder / f"{name}.safetensors"),
    )
    for state in states:
        module = modules()[name]
        module.load_state_dict(state)
        close(module(*inputs), expected[name], 1e-9)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["stacker", "head"])
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_saved_estimators(folder, name):
    expected = load_file(folder / "expected.safetensors")
    estimator = pickle.loads((folder / f"{name}.pickle").read_bytes())
    close(estimator.decision_function(tables(expected["x"][0].numpy())), expected[name], 1e-9)


def open_estimator(folder, name):
    return pickle.loads((folder / f"estimator_{name}.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("folder", "name"),
    [pytest.param(f, name, id=f"{f.name}-{name}") for f in FOLDERS for name in cases(f)],
)
def test_estimators_of_every_kind_say_the_same_and_can_be_saved_again(folder, name):
    expected, (_, X, _) = np.load(folder / "estimators.npz"), cases(folder)[name]
    opened = open_estimator(folder, name)
    for estimator in (opened, pickle.loads(pickle.dumps(opened))):
        for key, value in results(estimator, X).items():
            if value.dtype.kind == "f":
                close(value, expected[f"{name}.{key}"], 1e-9)
            else:
                assert value.tolist() == expected[f"{name}.{key}"].tolist()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["frame", "shared"])
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_saved_estimators_fit_again_like_new_ones(folder, name):
    fresh, X, y = cases(folder)[name]
    expected, opened = fresh.fit(X, y).predict_proba(X), open_estimator(folder, name)
    for estimator in (clone(opened), opened, open_estimator(folder, f"unfitted_{name}")):
        close(estimator.fit(X, y).predict_proba(X), expected)
        assert vars(estimator).keys() == vars(fresh).keys()


def unpickle(folder, name):
    return pickle.loads((folder / f"whole_{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ["linear", "paper", "rbf", "module", "ensemble"])
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_pickled_modules_predict_save_load_and_fit_again(folder, name):
    expected = load_file(folder / "expected.safetensors")
    inputs = (expected["x"][0],) if name == "ensemble" else (expected["x"], expected["y"])
    module, fresh = unpickle(folder, name), modules()[name]
    close(module(*inputs), expected[name], 1e-9)
    fresh.load_state_dict(module.state_dict())
    close(fresh(*inputs), expected[name], 1e-9)

    labels = inputs[0].argmax(-1) if name == "ensemble" else inputs[1][..., 0] > 0
    close(module.fit(*inputs, labels)(*inputs), fresh.fit(*inputs, labels)(*inputs), 1e-9)
    module.load_state_dict(load_file(folder / f"{name}.safetensors"))
    close(module(*inputs), expected[name], 1e-9)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_pickled_solution_and_an_unfitted_layer(folder):
    expected, solution = load_file(folder / "expected.safetensors"), unpickle(folder, "solution")
    x, y = expected["x"], expected["y"]
    close(solution(x, y), expected["rbf"], 1e-9)
    close(solution.alpha, load_file(folder / "rbf.safetensors")["fitted.alpha"], 0)
    assert solution.converged.all() and solution.approximate.all()

    layer, labels = unpickle(folder, "unfitted"), y[..., 0] > 0
    assert layer.W is None
    fresh = SupportingHyperplaneLayer(2.0, "rbf")
    close(layer.fit(x, y, labels)(x, y), fresh.fit(x, y, labels)(x, y), 1e-9)


@pytest.mark.parametrize("name", ["classes", "labels", "no_x", "tasks", "auto"])
@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_saved_heads_and_tuned_ensembles(folder, name):
    data, expected = (load_file(folder / f"{f}.safetensors") for f in ("expected", "tuned"))
    inputs, _ = tuned_data(name, data["x"], data["y"])
    whole = unpickle(folder, name)
    close(whole(*inputs), expected[name], 1e-9)
    states = torch.load(folder / f"{name}.pt"), load_file(folder / f"{name}.safetensors")
    for state in (*states, whole.state_dict()):
        module = tuned_modules()[name]
        module.load_state_dict(state)
        close(module(*inputs), expected[name], 1e-9)


@pytest.mark.parametrize(
    ("folder", "name"),
    [pytest.param(f, name, id=f"{f.name}-{name}") for f in FOLDERS[2:] for name in later_cases(f)],
)
def test_saved_tasks_regressions_and_early_exits(folder, name):
    (fresh, inputs, _, keywords), whole = later_cases(folder)[name], unpickle(folder, name)
    fresh.load_state_dict(load_file(folder / f"{name}.safetensors"))
    reports = json.loads((folder / "reports.json").read_text())
    for module in (fresh, whole):
        close(module(*inputs, **keywords), load_file(folder / "later.safetensors")[name], 1e-9)
        assert [module.report(), module.report().notes] == reports[name]


@pytest.mark.parametrize("name", ["updated_raw_scores", "updated_own_units"])
@pytest.mark.parametrize("folder", FOLDERS[3:], ids=lambda folder: folder.name)
def test_saved_heads_give_the_same_bounds_and_go_on_updating(folder, name):
    (_, inputs, labels, keywords), head = later_cases(folder)[name], unpickle(folder, name)
    expected = load_file(folder / "later.safetensors")[f"{name}.bounds"]
    close(bounds_of(head, inputs, keywords), expected, 1e-9)
    assert "learnt: 800." in head.update(*inputs, labels, **keywords).report().notes[-1]


def test_the_format_1_encoder_still_fits_as_it_did():
    _, frame, y = cases(FOLDERS[0])["frame"]
    expected = np.load(FOLDERS[0] / "estimators.npz")["frame.inputs"]
    close(GateEncoder().fit_transform(frame, y), expected, 0)
