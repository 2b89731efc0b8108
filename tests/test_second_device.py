"""The layer, the head and the ensemble on a device other than the CPU.

Without a GPU, the last test runs the others on the stand-in for one.
"""

import os
import sys

import pytest
import second_device
import torch
import torch.distributed as dist
from helpers import close, make_data, numpy, run_python
from torch import nn

from shm_torch import SHMEnsemble, SHMHead, SupportingHyperplaneLayer


@pytest.fixture
def other(device):
    if device.type == "cpu":
        pytest.skip("needs a second device")
    return device


def test_devices_do_not_mix(other):
    here, there = torch.ones(2), torch.ones(2, device=other)
    for mix in (torch.add, torch.dot, lambda a, b: torch.cat([a, b]), lambda a, b: a[b.long()]):
        with pytest.raises(RuntimeError, match="device"):
            mix(here, there)
    with pytest.raises((RuntimeError, TypeError)):
        there.numpy()


@pytest.mark.parametrize(
    ("outputs", "options"),
    [(30, {}), (2, {"gate": "rbf", "gate_rank": 4}), (2, {"kernel": "rbf", "kernel_rank": 8})],
)
def test_the_layer_solves_and_moves(other, outputs, options):
    def run(device):
        x, y, d = make_data(device, 2, rows=20, outputs=outputs)
        layer = SupportingHyperplaneLayer(**options).fit(x, y, d)
        layer.solve(x.requires_grad_(), y, d)(x, y).square().sum().backward()
        return layer, x, y

    (here, *query), (there, x, y) = run("cpu"), run(other)
    close(x.grad, query[0].grad, 1e-6)
    assert there.solution.solver == "lowrank" and not there.solution.compiled.any()
    loaded = SupportingHyperplaneLayer(**options).to(other)
    loaded.load_state_dict(here.state_dict())
    for layer in (there, loaded, here.to(other, torch.float16)):
        assert layer.solution.alpha.device == other and layer.W.dtype == torch.float64
        close(layer(x, y), there(x, y), 1e-7)
    close(there.cpu()(*query), loaded(x, y), 1e-7)


def test_the_head_and_the_ensemble(other):
    x, _, _ = make_data(other, rows=45)
    labels, head = x.argmax(1), SHMHead(1.0, "linear", 0.3, cv=2)
    for kind in (head, None):
        ensemble = SHMEnsemble([nn.Linear(3, 3).double(), lambda x: x.sin()], kind).to(other)
        ensemble.fit([(x.cpu(), labels.cpu())])
        assert ensemble(x).device == ensemble.explain(x).weights.device == other
        assert (ensemble.predict(x) == labels).double().mean() > 0.7


@pytest.mark.parametrize("data_there", [True, False])
def test_collectives_use_the_groups_device(other, data_there, monkeypatch):
    """A group of one rank that, like NCCL's, takes no tensor from the CPU."""
    seen = set()
    monkeypatch.setattr(dist, "get_world_size", lambda group: 1)
    monkeypatch.setattr(dist, "get_rank", lambda group: 0)
    monkeypatch.setattr(dist, "get_backend_config", lambda group: f"{other.type}:only")
    monkeypatch.setattr(dist, "all_reduce", lambda tensor, *_: seen.add(tensor.device.type))
    x, y, d = make_data(other if data_there else "cpu", rows=12)
    layer = SupportingHyperplaneLayer()
    layer.solve(x.requires_grad_(), numpy(y), numpy(d), process_group="group").b.backward()
    with pytest.raises(ValueError, match="Mismatched"):
        layer.solve(x, y, d[1:], process_group="group")
    assert seen == {other.type}


@pytest.mark.skipif(second_device.REGISTER is None, reason="torch cannot register a device")
def test_all_of_these_on_the_stand_in():
    path = {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = run_python("-m", "pytest", "-q", "-p", "second_device", __file__, env=path)
    assert "passed" in done.stdout and "skipped" not in done.stdout
