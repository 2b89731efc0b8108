import copy
import io
import json
import math
import pickle

import pytest
import torch
from helpers import GATES, KERNELS, close, like, make_data, make_layer, network
from safetensors.torch import load, save
from sklearn.datasets import load_iris
from sklearn.naive_bayes import GaussianNB
from torch import nn

from shm_torch import SHMEnsemble, SHMStackingClassifier, SupportingHyperplaneLayer
from shm_torch.estimators import classifier


def through_torch(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def through_safetensors(state):
    with torch.device("cpu"):  # safetensors makes its tensors on the default device
        return load(save(state))


@pytest.mark.parametrize("tasks", [(), (2, 3)])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("gate", GATES)
def test_a_state_loads_into_a_fresh_layer(device, gate, kernel, tasks):
    x, y, d = make_data(device, *tasks, rows=20)
    layer = make_layer(device, gate, kernel).fit(x, y, d)
    for route in (through_torch, through_safetensors):
        fresh = nn.Sequential(make_layer(device, gate, kernel, seed=1, solver="lowrank"))
        fresh.load_state_dict(route(nn.Sequential(layer).state_dict()))
        close(fresh.to(device)[0](x, y), layer(x, y), 0)
        close(fresh[0].solution.alpha, layer.solution.alpha, 0)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        close(twin(x, y), layer(x, y), 0)


def test_learnt_options_and_tuned_weights_are_saved(device):
    x, y, d = (t.float() for t in make_data(device, 2))

    def build(value):
        gamma = nn.Parameter(like(d, value))
        return SupportingHyperplaneLayer(like(d, [value, math.inf]), kernel="rbf", gamma=gamma)

    layer, other = build(0.4).fit(x, y, d), build(2.0).fit(x[:, :9], y[:, :9], d[:, :9])
    layer.W.data *= 1.5
    other.load_state_dict(through_safetensors(layer.state_dict()))
    close(other(x, y), layer(x, y), 0)
    close(other.C, layer.C, 0)
    other.load_state_dict(build(1.0).state_dict())
    with pytest.raises(ValueError, match="not fitted"):
        other(x, y)


@pytest.mark.parametrize("route", [through_torch, through_safetensors])
@pytest.mark.parametrize("classes", [2, 3])
def test_a_state_loads_into_a_fresh_ensemble(device, route, classes):
    x, _, _ = make_data(device)

    def build(seed):
        bases = [network(device, 3, classes, seed=seed), lambda x: x[:, :classes].softmax(1)]
        return SHMEnsemble(bases, make_layer(device, "module", seed=seed))

    ensemble, fresh = build(0).fit(x, 5 + x[:, :classes].argmax(1)), build(1)
    fresh.load_state_dict(route(ensemble.state_dict()))
    close(fresh.to(device)(x), ensemble(x), 0)
    close(copy.deepcopy(fresh).predict(x), ensemble.predict(x), 0)
    with pytest.raises(ValueError, match=r"options do not match.*names"):
        SHMEnsemble([network(device, 3, classes)]).load_state_dict(ensemble.state_dict())


def test_a_refused_state_leaves_the_fit_whole(device):
    x, y, d = make_data(device)
    layer = SupportingHyperplaneLayer().fit(x, y, d)
    expected, good = layer(x, y), SupportingHyperplaneLayer().fit(x, y, -d).state_dict()
    header = json.loads(bytes(good["_extra_state"].tolist()))
    assert header["format"] == 1
    newer = like(good["_extra_state"], list(json.dumps(header | {"format": 2}).encode()))
    for state, message in [
        (good | {"_extra_state": newer}, "format 2.*Upgrade"),
        (
            SupportingHyperplaneLayer(gate="rbf").fit(x, y, d).state_dict(),
            r"gate='rbf' \(here 'linear'\)",
        ),
        (SupportingHyperplaneLayer(C=math.inf).state_dict(), "C='inf'"),
        ({k: v for k, v in good.items() if k != "_extra_state"}, "_extra_state"),
        ({k: v for k, v in good.items() if k != "fitted.basis"}, "fitted.basis"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer.load_state_dict(state)
        close(layer(x, y), expected, 0)


def test_a_gate_of_another_shape_is_refused_before_anything_loads(device):
    x, y, d = make_data(device)
    layer, other = (
        SupportingHyperplaneLayer(gate=network(device, 3, n)).fit(x, y, d) for n in (4, 5)
    )
    expected = layer(x, y)
    with pytest.raises(ValueError, match=r"gate\.0\..* was saved with shape"):
        layer.load_state_dict(other.state_dict())
    twin = copy.deepcopy(layer)
    twin.load_state_dict(make_layer(device, "module").fit(x[:20], y[:20], -d[:20]).state_dict())
    close(layer(x, y), expected, 0)
    assert len(twin.solution.alpha) == 20


def test_newer_pickles_are_refused():
    stacker = SHMStackingClassifier([("nb", GaussianNB())], gate="linear").fit(
        *load_iris(return_X_y=True)
    )
    for model in (stacker, SupportingHyperplaneLayer()):
        model._format = 2
        with pytest.raises(ValueError, match="format 2"):
            pickle.loads(pickle.dumps(model))


class Interrupting(nn.Module):
    armed = False

    def forward(self, a, b):
        if self.armed:
            raise KeyboardInterrupt
        return a @ b.mT


def test_a_failed_or_interrupted_fit_leaves_the_earlier_one(device):
    x, y, d = make_data(device)
    kernel = Interrupting()
    ensemble = SHMEnsemble([lambda x: x[:, 0]], SupportingHyperplaneLayer(kernel=kernel)).fit(x, d)
    expected, kernel.armed = ensemble(x), True
    with pytest.raises(KeyboardInterrupt):
        ensemble.fit(2 * x[:20], d[:20] + 5)
    kernel.armed = False
    with pytest.raises(ValueError, match="one class"):
        ensemble.head.fit(x, y, d.abs())
    close(ensemble(x), expected, 0)
    assert ensemble.classes == [-1, 1] and ensemble.training


def test_an_interrupted_estimator_keeps_its_earlier_fit(monkeypatch):
    X, y = load_iris(return_X_y=True)
    model = SHMStackingClassifier([("nb", GaussianNB())], gate="linear").fit(X, y)
    expected = model.predict_proba(X)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(classifier, "search", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[:, :2], y > 0)
    close(model.predict_proba(X), expected, 0)
