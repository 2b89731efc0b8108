"""Data from the CPU reach an ensemble on any device, in every form."""

import copy
from math import nan

import pandas as pd
import pytest
import second_device
import torch
from ensemble.pools import HEADS, Text, head_of, normal, points, sentences
from helpers import close, network
from sklearn.linear_model import LogisticRegression, Ridge
from torch import nn

from shm_torch import SHMEnsemble


def functions():
    x, labels = points()
    return [lambda x: x, LogisticRegression().fit(x, labels)], {}, x, labels


def frame():
    x, labels = points()
    return [network("cpu", 3, 3)], {}, pd.DataFrame(x.numpy()), ["abc"[k] for k in labels]


def strings():
    ids, mask, labels = sentences()

    def tokenize(texts):
        rows = list(map(int, texts))
        return {"input_ids": ids[rows], "attention_mask": mask[rows]}

    options = {"preprocess": {"a": tokenize}, "gate_features": "a.embed"}
    return {"a": Text(0)}, options, [str(row) for row in range(90)], labels


def pixels():
    images = normal(6, 3, 5, 4)
    return [lambda x: x], {}, images, (images + normal(6, 3, 5, 4, seed=1)).argmax(1)


@pytest.mark.parametrize(
    ("make", "head"),
    [*((make, head) for make in (functions, frame, strings) for head in HEADS), (pixels, "auto")],
)
def test_the_ensembles_device_decides(device, make, head):
    with torch.device("cpu"):  # whatever the default device is
        models, options, x, labels = make()
        loader = [(x, labels, 1 + torch.arange(len(labels)) % 2)]
        on_cpu = SHMEnsemble(models, head_of(head), **options).fit(loader, max_positions=100)
        expected = on_cpu(x)
        models, options, _, _ = make()

    ensemble = SHMEnsemble(models, head_of(head), **options).to(device)
    found = ensemble.fit(loader, max_positions=100)(x)
    assert found.device.type == ensemble.head.W.device.type == device.type
    close(found, expected, 1e-4)
    close(ensemble.explain(loader).margin, expected, 1e-4)
    assert ensemble.predict(x).tolist() == on_cpu.predict(x).tolist()
    ensemble.load_state_dict(on_cpu.state_dict())
    close(ensemble(x), expected)
    close(ensemble.to("cpu")(x), expected)


@pytest.mark.parametrize("head", HEADS)
def test_a_loaded_fit_joins_the_models_on_their_device(device, head):
    with torch.device("cpu"):
        x, labels = points()
        on_cpu = SHMEnsemble([network("cpu", 3, 3)], head_of(head)).fit(x, labels)
        expected, state = on_cpu(x), on_cpu.state_dict()
    ensemble = SHMEnsemble([network(device, 3, 3, seed=1)], head_of(head))
    ensemble.load_state_dict(state)
    assert ensemble.head.W.device.type == ensemble(x).device.type == device.type
    close(ensemble(x), expected)


@pytest.mark.parametrize("moved", ["before the fit", "after the fit", "loaded"])
@pytest.mark.parametrize("head", HEADS)
def test_the_head_stays_on_the_cpu_if_the_device_has_no_float64(device, head, moved, monkeypatch):
    if device.type != second_device.NAME:
        pytest.skip("needs the stand-in device")
    x, labels = points()
    frame, estimator = pd.DataFrame(x.numpy()), LogisticRegression().fit(x, labels)

    def build():
        models = {"net": network("cpu", 3, 3, dtype=torch.float32), "estimator": estimator}
        return SHMEnsemble(models, head_of(head), gate_features="net.0")

    on_cpu = build().fit(frame, labels, x[:, 0] ** 2)
    monkeypatch.setattr(second_device, "HAS_FLOAT64", False)
    with pytest.raises(TypeError, match="float64"):
        x.to(device)
    ensemble = copy.deepcopy(on_cpu).to(device) if moved == "after the fit" else build().to(device)
    if moved == "before the fit":
        ensemble.fit(frame, labels.to(device), x[:, 0].numpy() ** 2)
    elif moved == "loaded":
        ensemble.load_state_dict(on_cpu.state_dict())

    found = ensemble.unfreeze("net")(x.float().to(device))
    assert found.device.type == device.type and ensemble.head.W.device.type == "cpu"
    close(found, on_cpu(x), 1e-3)
    close(ensemble.explain(frame, batch_size=40).margin, on_cpu(x), 1e-3)
    assert ensemble.predict(frame).tolist() == on_cpu.predict(x).tolist()
    nn.functional.cross_entropy(found, labels.to(device)).backward()
    assert ensemble.base_models["net"][0].weight.grad.abs().sum() > 0
    assert nn.utils.clip_grad_norm_(ensemble.parameters(), 1e-3) > 1e-3
    close(
        sum(p.grad.cpu().square().sum() for p in ensemble.parameters() if p.grad is not None), 1e-6
    )


def test_no_gradient_goes_to_float64_on_a_device_without_it(device, monkeypatch):
    if device.type != second_device.NAME:
        pytest.skip("needs the stand-in device")
    x, _ = points()
    models = {"net": network("cpu", 3, 1, dtype=torch.float32), "ridge": Ridge().fit(x, x[:, 0])}
    ensemble = SHMEnsemble(models, "regression").fit(x.float(), x.sum(1))
    monkeypatch.setattr(second_device, "HAS_FLOAT64", False)
    ensemble.to(device)(x.float()).square().mean().backward()
    assert ensemble.head.W.grad.abs().sum() > 0


@pytest.mark.parametrize("kind", ["auto", "regression"])
def test_stored_outputs_gaps_and_updates(device, kind):
    def run(place):
        models = {
            "net": network("cpu", 3, 3 if kind == "auto" else 1),
            "gaps": lambda x: (x if kind == "auto" else x[:, :1]).masked_fill(x[:, 2:] > 1, nan),
        }
        ensemble = SHMEnsemble(models, kind, on_failure="skip", gate_features=torch.sin).to(place)
        ensemble.fit(x, targets, outputs=ensemble.outputs(x)).update(x[:30], targets[:30])
        return ensemble.predict_proba(x) if kind == "auto" else ensemble.predict_interval(x)[0]

    with torch.device("cpu"):
        x, labels = points()
        targets = labels if kind == "auto" else x[:, 0] + labels
        expected = run("cpu")
    found = run(device)
    assert found.device.type == device.type
    close(found, expected, 1e-4)
