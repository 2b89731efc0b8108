"""Training through the solve and as an ordinary head, under PyTorch's modes."""

import gc

import pytest
import torch
from helpers import GATES, KERNELS, close, like, make_data, make_layer, network
from torch import nn

from shm_torch import SHMEnsemble, SupportingHyperplaneLayer


def descend(parameters, loss, steps, rate):
    optimiser, losses = torch.optim.Adam(parameters, rate), []
    for _ in range(steps):
        optimiser.zero_grad()
        losses.append(loss())
        losses[-1].backward()
        with torch.device("cpu"):  # Adam counts its steps on the default device
            optimiser.step()
    return [value.item() for value in losses]


def test_every_part_learns_through_the_solve(device, solver):
    x, _, d = make_data(device, rows=80)
    learnt = {name: nn.Parameter(like(d, 0.6)) for name in ("C", "gate_strength", "gamma")}
    head = make_layer(device, "module", "rbf", solver=solver, **learnt)
    ensemble = SHMEnsemble([network(device, 3, 1), network(device, 3, 2)], head).unfreeze(0)
    before = {name: p.detach().clone() for name, p in ensemble.named_parameters()}

    def loss():
        return nn.functional.softplus(-d[40:] * ensemble.solve(x[:40], d[:40])(x[40:])).mean()

    losses = descend(ensemble.parameters(), loss, 12, 0.02)
    assert losses[-1] < losses[0]
    for name, parameter in ensemble.named_parameters():
        assert torch.equal(parameter, before[name]) == name.startswith("base_models.model1")


@pytest.mark.parametrize(("gate", "kernel"), list(zip(GATES, KERNELS, strict=True)))
def test_the_primal_loss_is_the_objective_and_adds_up_over_batches(device, gate, kernel):
    x, y, d = make_data(device)
    weight = 1 + x[:, 0].abs()
    layer = make_layer(device, gate, kernel, C=2.0).fit(x, y, d, weight)
    batches = zip(*(t.split(15) for t in (x, y, d, weight)), strict=True)
    close(sum(layer.primal_loss(*batch) for batch in batches), layer.solution.objective, 1e-7)


@pytest.mark.parametrize("bad", [-1.0, torch.nan, torch.inf])
def test_the_primal_loss_refuses_bad_weights_unless_their_task_failed(device, bad):
    x, y, d = make_data(device)
    weight = torch.ones_like(d).repeat(2, 1)
    weight[1, 3] = bad
    layer = SupportingHyperplaneLayer(on_failure="report")
    with pytest.raises(ValueError, match="sample_weight has negative"):
        layer.solve(x, y, d).primal_loss(x, y, d, weight[1])

    loss = layer.fit(x, y, d, weight).primal_loss(x, y, d, weight)
    close(loss, like(d, [layer.solution.objective[0].item(), 0]), 1e-7)
    loss.sum().backward()
    assert all(p.grad.isfinite().all() for p in layer.parameters())


@pytest.mark.parametrize("gate", ["paper", "linear"])
def test_fine_tuning_reaches_the_optimum_of_new_labels(device, gate):
    x, y, d = make_data(device)
    layer = make_layer(device, gate).fit(x, y, -d)
    losses = descend(
        layer.parameters(),
        lambda: layer.primal_loss(x, y, d),
        300,
        0.01 + 0.01 * (gate == "linear"),
    )
    best = layer.solve(x, y, d).objective.item()
    assert best <= min(losses) < 1.01 * best < losses[0]


def test_a_refit_keeps_the_optimisers_parameters(device):
    x, y, d = make_data(device)
    layer = SupportingHyperplaneLayer().fit(x, y, d)
    held, first = list(layer.parameters()), layer(x, y)
    close(layer.fit(x, y, -d)(x, y), -first)
    assert [id(p) for p in layer.parameters()] == [id(p) for p in held] and len(held) == 3


@pytest.mark.real_device
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast(device, solver, dtype):
    x, y, d = (t.to(dtype) for t in make_data(device))
    gate = network(device, 3, 2, dtype=torch.float32)
    layer = SupportingHyperplaneLayer(gate=gate, solver=solver)
    with torch.autocast(device.type, dtype):
        margins, features = layer.solve(x, y, d)(x, y), gate(x).double()
        margins.float().square().sum().backward()
    exact = SupportingHyperplaneLayer().solve(features, y.double(), d)(features, y.double())
    assert margins.dtype == dtype and all(p.grad.isfinite().all() for p in gate.parameters())
    close(margins.double(), exact, 4 * torch.finfo(dtype).eps)


def test_inference_mode(device, solver):
    x, y, d = make_data(device)
    layer = SupportingHyperplaneLayer(solver=solver)
    with torch.inference_mode():
        margins = layer.fit(x, y, d)(x, y)
    close(margins, layer.solve(x, y, d)(x, y))
    layer(x, y.requires_grad_()).sum().backward()  # the fit holds no inference tensors
    assert layer.W.grad.abs().sum() > 0


def test_the_solve_inside_a_compiled_model(solver):
    x, y, d = make_data("cpu")
    layer = make_layer("cpu", "module", solver=solver)

    def episode(x, y):
        return layer.solve(x[:25], 2 * y[:25], d[:25])(x[25:], y[25:]).tanh().sum()

    weight = layer.gate[0].weight
    gradients = [
        torch.autograd.grad(function(x, y), weight)[0]
        for function in (episode, torch.compile(episode, backend="aot_eager"))
    ]
    close(*gradients)


def test_the_head_compiles_to_one_graph():
    x, y, d = make_data("cpu")
    layer = SupportingHyperplaneLayer().fit(x, y, d)
    close(torch.compile(layer, backend="aot_eager", fullgraph=True)(x, y), layer(x, y))


@pytest.mark.parametrize(("gate", "kernel"), list(zip(GATES, KERNELS, strict=True)))
def test_export_with_any_number_of_rows(gate, kernel):
    x, y, d = make_data("cpu")
    layer, rows = make_layer("cpu", gate, kernel).fit(x, y, d), {0: torch.export.Dim("rows")}
    exported = torch.export.export(layer, (x[:9], y[:9]), dynamic_shapes=(rows, rows))
    close(exported.module()(x, y), layer(x, y))


def test_export_an_ensemble():
    x, _, _ = make_data("cpu")
    ensemble = SHMEnsemble([network("cpu", 3, 4, 3)], gate_features="model0.1").fit(x, x.argmax(1))
    exported = torch.export.export(
        ensemble, (x[:9],), dynamic_shapes=({0: torch.export.Dim("rows")},), strict=False
    )
    close(exported.module()(x), ensemble(x))


def test_training_leaks_no_tensors(solver):
    x, y, d = make_data("cpu", rows=8)
    layer = make_layer("cpu", "module", solver=solver)

    def live_tensors(steps):
        for _ in range(steps):
            layer.solve(x, y, d)(x, y).sum().backward()
        return sum(issubclass(type(item), torch.Tensor) for item in gc.get_objects())

    live_tensors(2)
    gc.collect()
    gc.disable()  # a cycle would hold GPU memory until the collector happened to run
    try:
        assert live_tensors(2) == live_tensors(1000 if solver == "lowrank" else 100)
    finally:
        gc.enable()
