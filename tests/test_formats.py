"""Files that earlier releases saved must give the same margins for ever."""

import pickle

import pytest
import torch
from helpers import ROOT, close
from make import modules, tables
from safetensors.torch import load_file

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
