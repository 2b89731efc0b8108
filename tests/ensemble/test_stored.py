"""A fit on stored outputs, against the same fit on live models."""

import numpy as np
import pandas as pd
import pytest
import torch
from ensemble.pools import HEADS, Text, head_of, normal, points, quick, sentences
from helpers import close, network
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from shm_torch import SHMEnsemble

X, LABELS = points(rows=200)
NAMES = np.array(["ant", "bee", "cat"])


class Counted:
    def __init__(self, function):
        self.function, self.rows = function, 0

    def __call__(self, x):
        self.rows += len(x)
        return self.function(x)


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("form", ["tensor", "frame", "loader"])
def test_only_the_models_that_are_not_stored_run(head, form, tmp_path):
    def numbers(x):
        return torch.tensor(x.to_numpy()) if form == "frame" else x

    gate = Counted(lambda x: numbers(x)[:, :2].sin())
    models = {
        "net": Counted(lambda x: network("cpu", 3, 3)(numbers(x))),
        "vote": Counted(lambda x: NAMES[numbers(x).argmax(1).numpy()].tolist()),
        "linear": LogisticRegression().fit(X.numpy(), NAMES[LABELS]),
    }
    data = [pd.DataFrame(X.numpy()) if form == "frame" else X, NAMES[LABELS]]
    if form == "loader":
        data = [DataLoader(list(zip(X, NAMES[LABELS].tolist(), strict=True)), 64)]
    first = SHMEnsemble(models | {"dropped": numbers}, head_of(head), gate_features=gate)
    torch.save(first.outputs(data[0], batch_size=70), tmp_path / "outputs.pt")
    stored = torch.load(tmp_path / "outputs.pt", weights_only=True)
    assert list(stored) == [*models, "dropped", "gate_features"]

    models["new"] = Counted(lambda x: numbers(x).cos())
    expected = SHMEnsemble(models, head_of(head), gate_features=gate).fit(*data)(data[0])
    counters = [gate, models["net"], models["vote"], models["new"]]
    for counter in counters:
        counter.rows = 0
    larger = SHMEnsemble(models, head_of(head), gate_features=gate).fit(*data, outputs=stored)
    assert [0 < each.rows <= 8 for each in counters[:3]] == [True] * 3 and counters[3].rows == 200
    close(larger(data[0]), expected, 1e-6)


def test_regression_and_multilabel():
    targets = X.sum(1) + 0.3 * normal(200, seed=2)
    several = (X + 0.3 * normal(200, 3, seed=2) > 0).long()
    tree = DecisionTreeClassifier(max_depth=2, random_state=0).fit(X, several)
    for head, models, labels in [
        ("regression", [LinearRegression().fit(X, targets), lambda x: x[:, 0]], targets),
        (head_of("auto"), [tree, nn.Identity()], several),
    ]:
        ensemble = SHMEnsemble(models, head)
        stored = ensemble.outputs(X)
        expected = ensemble.fit(X, labels)(X)
        close(ensemble.fit(X, labels, outputs=stored)(X), expected)


@pytest.mark.parametrize("tagged", [False, True])
def test_a_layers_features_for_texts_of_unequal_length(tagged):
    ids, mask, labels = sentences()
    texts = [f"{row}" + " " * int(mask[row].sum()) for row in range(90)]

    def tokenize(texts):
        rows = list(map(int, texts))
        longest = int(mask[rows].sum(1).max())
        return {"input_ids": ids[rows, :longest], "attention_mask": mask[rows, :longest]}

    class Tagger(Text):
        def forward(self, input_ids, attention_mask):
            return self.out(self.embed(input_ids))

    labels = (ids % 3).where(mask > 0, -100) if tagged else labels
    step, model = Counted(tokenize), (Tagger if tagged else Text)(0)
    ensemble = quick({"a": model}, preprocess={"a": step}, gate_features="a.embed")
    stored = ensemble.outputs(texts, batch_size=16)
    expected, step.rows = ensemble.fit(texts, labels, batch_size=25)(texts), 0
    ensemble.fit(texts, labels, outputs=stored, batch_size=25)
    assert step.rows <= 10
    close(ensemble(texts), expected, 1e-6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda out: out.roll(1, 0), "another order"),
        (lambda out: torch.cat([out[:100], out[100:].flip(0)]), "another order"),
        (lambda out: out * 1.02, "has changed"),
        (lambda out: out[:, :2], "has changed"),
        (lambda out: out[:150], "150 rows"),
        (lambda out: torch.cat([out, out]), "400 rows"),
        (lambda out: 3, "no output for each row"),
    ],
)
@pytest.mark.parametrize("name", ["net", "gate_features"])
def test_stale_or_misaligned_outputs_are_refused(name, spoil, message):
    ensemble = quick({"net": network("cpu", 3, 3)}, gate_features=torch.sin).fit(X, LABELS)
    before, stored = ensemble(X), ensemble.outputs(X)
    with pytest.raises(ValueError, match=f"outputs.'{name}'.*{message}"):
        ensemble.fit(X, LABELS, outputs=stored | {name: spoil(stored[name])})
    close(ensemble(X), before, 0)


def test_a_shift_shows_where_few_outputs_differ():
    ensemble = quick([lambda x: (x[:, 0] > 2).double()])
    stored = {"model0": ensemble.outputs(X)["model0"].roll(1)}
    with pytest.raises(ValueError, match="another order"):
        ensemble.fit(X, X[:, 0] > 1, outputs=stored)


def test_half_precision_passes_and_a_random_model_warns():
    ensemble = quick([network("cpu", 3, 3)])
    expected = ensemble.fit(X, LABELS)(X)
    halved = {name: out.half() for name, out in ensemble.outputs(X).items()}
    close(ensemble.fit(X, LABELS, outputs=halved)(X), expected, 0.05)
    ensemble = quick([lambda x: x + torch.randn_like(x)])
    with pytest.warns(UserWarning, match="differs from call to call"):
        ensemble.fit(X, LABELS, outputs=ensemble.outputs(X))
    with pytest.raises(ValueError, match="shuffle=False"):
        ensemble.fit(DataLoader(TensorDataset(X, LABELS), 50, shuffle=True), outputs=halved)


def test_early_exit_times_the_stored_models_too(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: clock[0])

    def taking(seconds):
        return lambda x: clock.__setitem__(0, clock[0] + seconds * len(x)) or x * seconds

    stored = quick({"slow": taking(3)}).outputs(X)
    ensemble = quick({"slow": taking(3), "fast": taking(1)}, early_exit=0.05)
    assert ensemble.fit(X, LABELS, outputs=stored).report()["cost"][:2] == [0.75, 0.25]
