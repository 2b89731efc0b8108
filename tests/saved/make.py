"""The models behind the saved files. `python tests/saved/make.py` writes those of a new format.

Never rewrite a released format's files: they stand for what users have saved.
"""

import math
import pickle
from pathlib import Path

import numpy as np
import torch
from estimator_cases import write_estimators
from later_cases import write_later_modules
from safetensors.torch import load_file, save_file
from torch import nn

from shm_torch import (
    SHMClassifier,
    SHMEnsemble,
    SHMHead,
    SHMStackingClassifier,
    SupportingHyperplaneLayer,
)
from shm_torch.saving import FORMAT


def modules():
    """Freshly built and unfitted."""
    gate = nn.Sequential(nn.Linear(3, 2), nn.Tanh()).double()
    bases = {"net": nn.Linear(3, 3).double(), "function": probabilities}
    return {
        "linear": SupportingHyperplaneLayer(torch.tensor([1.0, 3.0])),
        "paper": SupportingHyperplaneLayer(math.inf, "paper", kernel="rbf", fit_bias=False),
        "rbf": SupportingHyperplaneLayer(gate="rbf", gate_rank=4, kernel="poly", kernel_rank=6),
        "module": SupportingHyperplaneLayer(gate=gate, kernel="rbf", gamma=0.5),
        "ensemble": SHMEnsemble(bases),
    }


def tuned_modules():
    """Those that format 2 added, freshly built and unfitted."""
    bases = {"net": nn.Linear(3, 3).double(), "function": probabilities}
    heads = {name: SHMHead(cv=2) for name in ("classes", "labels", "no_x")}
    return heads | {"tasks": SHMHead(gate="rbf", cv=2), "auto": SHMEnsemble(bases, "auto")}


def tuned_data(name, x, y):
    """The inputs of one of `tuned_modules`, and its labels."""
    noisy = x[0] + y[0, :, :1] * x[1]
    scores = torch.stack([x[0], x[0] + x[1]], 1)
    return {
        "classes": ((x[1], scores), noisy.argmax(1)),
        "labels": ((x[1], scores.sigmoid()), noisy > 0),
        "no_x": ((None, scores), noisy.argmax(1)),
        "tasks": ((x, y), y.sum(-1) + x[..., 0] > 0),
        "auto": ((x[0],), noisy.argmax(1)),
    }[name]


class Threshold:
    """A prefit base model of our own, so that the pickles do not age with scikit-learn."""

    classes_ = np.array(["a", "b", "c"])

    def __init__(self, shift):
        self.shift = shift

    def predict_proba(self, X):
        scores = np.exp(np.roll(np.asarray(X)[:, :3].astype(float), self.shift, 1))
        return scores / scores.sum(1, keepdims=True)


def tables(x):
    """The estimators' X: numbers with a hole, and a text column."""
    table = np.column_stack([x.astype(object), x[:, 0] ** 2, np.where(x[:, 1] > 0, "up", "down")])
    table[::7, 3] = np.nan
    return table


def probabilities(x):
    return x.softmax(1)


def write_whole_objects(folder):
    """Pickle the folder's modules whole, with an unfitted layer and a solution."""
    from make import modules  # under the name that the tests import it by

    whole = modules()
    for name, module in whole.items():
        module.load_state_dict(load_file(folder / f"{name}.safetensors"))
    whole["unfitted"] = SupportingHyperplaneLayer(2.0, "rbf")
    whole["solution"] = whole["rbf"].solution
    for name, value in whole.items():
        (folder / f"whole_{name}.pickle").write_bytes(pickle.dumps(value, 5))


def write_tuned_modules(folder, x, y):
    from make import tuned_modules  # under the name that the tests import it by

    expected = {}
    for name, module in tuned_modules().items():
        inputs, labels = tuned_data(name, x, y)
        expected[name] = module.fit(*inputs, labels)(*inputs).detach().contiguous()
        torch.save(module.state_dict(), folder / f"{name}.pt")
        save_file(module.state_dict(), folder / f"{name}.safetensors")
        (folder / f"whole_{name}.pickle").write_bytes(pickle.dumps(module, 5))
    save_file(expected, folder / "tuned.safetensors")


def main():
    from make import Threshold  # under the name that the tests import it by

    folder = Path(__file__).with_name(f"format{FORMAT}")
    folder.mkdir()
    torch.manual_seed(0)
    x, y = torch.randn(2, 40, 3).double(), torch.randn(2, 40, 2).double()
    d, classes = (y.sum(-1) + x[..., 0] > 0), (x[0] + y[0, :, :1] * y[1, :, :1] * x[1]).argmax(1)
    expected = {"x": x, "y": y}
    for name, module in modules().items():
        inputs, labels = ((x[0],), classes) if name == "ensemble" else ((x, y), d)
        expected[name] = module.fit(*inputs, labels)(*inputs).detach().contiguous()
        torch.save(module.state_dict(), folder / f"{name}.pt")
        save_file(module.state_dict(), folder / f"{name}.safetensors")

    X, labels = tables(x[0].numpy()), Threshold.classes_[classes]
    bases = [("first", Threshold(0)), ("second", Threshold(1))]
    estimators = {
        "stacker": SHMStackingClassifier(bases, "prefit").fit(X, labels),
        "head": SHMClassifier(1, gate="rbf", cv=2).fit(X, d[0].numpy()),
    }
    for name, estimator in estimators.items():
        expected[name] = torch.tensor(estimator.decision_function(X)).contiguous()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(estimator, 5))
    save_file(expected, folder / "expected.safetensors")
    write_whole_objects(folder)
    write_estimators(folder)
    write_tuned_modules(folder, x, y)
    write_later_modules(folder)


if __name__ == "__main__":
    main()
