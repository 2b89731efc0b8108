import copy
import json
import math
import pickle

import pytest
from helpers import (
    close,
    like,
    make_data,
    make_layer,
    network,
)
from sklearn.datasets import load_iris
from sklearn.naive_bayes import GaussianNB
from torch import nn

from shm_torch import SHMEnsemble, SHMStackingClassifier, SupportingHyperplaneLayer
from shm_torch.saving import FORMAT


def test_a_refused_state_leaves_the_fit_whole(device):
    x, y, d = make_data(device)
    layer = SupportingHyperplaneLayer().fit(x, y, d)
    expected, good = layer(x, y), SupportingHyperplaneLayer().fit(x, y, -d).state_dict()
    header = json.loads(bytes(good["_extra_state"].tolist()))
    assert header["format"] == FORMAT
    newer = like(good["_extra_state"], list(json.dumps(header | {"format": 99}).encode()))
    for state, message in [
        (good | {"_extra_state": newer}, "format 99.*Upgrade"),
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
        model._format = 99
        with pytest.raises(ValueError, match="format 99"):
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
