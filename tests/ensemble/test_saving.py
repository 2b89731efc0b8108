import copy
import math
import pickle

import pytest
from helpers import (
    GATES,
    KERNELS,
    close,
    like,
    make_data,
    make_layer,
    network,
    through_safetensors,
    through_torch,
)
from torch import nn

from shm_torch import SHMEnsemble, SupportingHyperplaneLayer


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
