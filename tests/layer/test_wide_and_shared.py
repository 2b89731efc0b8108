"""Tasks with fewer rows than lifted dimensions, and gates that tasks share."""

import numpy as np
import pytest
import torch
from helpers import close, like, make_data, numpy
from sklearn.svm import SVC, LinearSVC
from torch.nn.functional import pad

from shm_torch import SupportingHyperplaneLayer
from shm_torch.layer import gates, solve_lifted


@pytest.mark.parametrize("rows", [8, 60])
@pytest.mark.parametrize("fit_bias", [True, False])
def test_a_ready_made_gate_against_libsvm_and_liblinear(device, rows, fit_bias):
    g, y, d = make_data(device, 2, rows=rows, outputs=4)
    upper = 0.5 * torch.ones_like(d)
    upper[:, -2:] = 0
    W, b, status = solve_lifted(g.mT, y.mT, d, upper, fit_bias)
    assert not status.any()
    for task in range(2):
        features = numpy((g[task, :, :, None] * y[task, :, None]).flatten(1))
        peer = SVC(C=0.5, kernel="linear", tol=1e-9)
        if not fit_bias:
            peer = LinearSVC(C=0.5, loss="hinge", fit_intercept=False, tol=1e-9, max_iter=10**6)
        peer.fit(features[:-2], numpy(d[task, :-2]))
        close(W[task].flatten(), peer.coef_[0], 1e-5)
        close(b[task], np.ravel(peer.intercept_)[0], 1e-5)


def test_episodes_are_svms_and_form_nothing_of_the_lifted_size(device, solver):
    _, y, _ = make_data(device, 2, 1, rows=12, outputs=40_000)  # D x D would take 13 GB
    y, labels = y / 200, like(y, np.arange(12) % 3 == np.arange(3)[:, None])
    layer = SupportingHyperplaneLayer(2.0, gate_strength=0.0, solver=solver, max_memory=2**28)
    margins = layer.solve(y[..., :2], y, labels)(y[..., :2], y + 0.01)
    peer = SVC(C=2.0, kernel="linear", tol=1e-9).fit(numpy(y[1, 0]), numpy(labels[2]))
    close(margins[1, 2], peer.decision_function(numpy(y[1, 0] + 0.01)), 1e-5)


@pytest.mark.parametrize("tasks", [(), (2, 2)])
def test_a_task_that_its_hessian_cannot_resolve_starts_again_from_its_rows(tasks, monkeypatch):
    x, y, d = make_data("cpu", *tasks, rows=10, outputs=6)
    x[..., 1, :], y[..., 1, :] = x[..., 0, :], y[..., 0, :]  # under both labels: alpha reaches C
    y = (y + 1000).requires_grad_()
    layer = SupportingHyperplaneLayer(like(d, [1e-3, 1e5] if tasks else 1e5), gate_strength=0.5)

    def results():
        solution = layer.solve(x, y, d)
        loss = solution.W.sin().sum()
        return solution.W, solution.objective, torch.autograd.grad(loss, y)[0]

    found = results()
    monkeypatch.setattr("shm_torch.layer.planning.is_wide", lambda *_: False)
    for actual, expected in zip(found, results(), strict=True):
        close(actual, expected, 1e-6 * expected.abs().max().item())


def test_a_strength_of_zero_is_the_same_as_a_number_and_as_a_tensor(device):
    x, y, d = make_data(device, 2)
    short, long = (
        SupportingHyperplaneLayer(gate_strength=zero).solve(x, y, d) for zero in (0, like(d, 0))
    )
    for read in (lambda s: s.W, lambda s: s.w0, lambda s: s(x, y), lambda s: s.gate(x)):
        assert read(short).shape == read(long).shape
        close(read(short), read(long))


@pytest.mark.parametrize("max_memory", [2**30, 3e5])
@pytest.mark.parametrize("gate", ["linear", "rbf", "paper"])
def test_a_shared_gate_is_whitened_and_stored_once(device, gate, max_memory, monkeypatch):
    x, y, d = make_data(device, 12, inputs=9)
    calls, whitener = [], gates.whitener
    monkeypatch.setattr(
        gates, "whitener", lambda z, *a, **k: calls.append(len(z)) or whitener(z, *a, **k)
    )
    layer = SupportingHyperplaneLayer(gate=gate, gate_rank=4, max_memory=max_memory).fit(x[0], y, d)
    assert calls == [1] and layer.fitted.centre.shape[0] == 1
    copied = layer.solve(x[:1].repeat(12, 1, 1), y, d)
    close(layer(x[1], y), copied(x[1], y))
    close(layer.primal_loss(x[0], y, d), copied.objective, 1e-7)
    close(layer.solution.gate(x[1]), copied.gate(x[1]))


def test_parts_join_where_only_some_of_the_gate_is_shared(device):
    x, y, d = make_data(device, 2, 3)
    options = {"C": like(d, [[[0.1]], [[1.0]]]), "gate_strength": like(d, [0.1, 0.5, 1.0])}
    whole, parts = (
        SupportingHyperplaneLayer(max_memory=limit, **options).solve(x[:, :1], y, d)
        for limit in (2**30, 1e5)
    )
    close(parts(x, y), whole(x, y))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("inputs", "outputs"), [(2, 50), (50, 2), (50, 50)])
def test_every_order_of_evaluation_gives_the_formula(device, inputs, outputs, dtype):
    x, y, d = (t.to(dtype) for t in make_data(device, 3, inputs=inputs, outputs=outputs))
    x = x[0] + 100
    s = SupportingHyperplaneLayer(gate_strength=0.5, gate_rank=4).solve(x, y, d)
    planes = s.gate(x) @ torch.cat([s.W, s.w0[..., None]], -1)
    expected = (planes * pad(y, (0, 1), value=1)).sum(-1) + s.b[:, None]
    close(s(x, y), expected, 100 * torch.finfo(dtype).eps + 1e-12)
    close(s.explain(x, y).weights, planes[..., :-1], 100 * torch.finfo(dtype).eps + 1e-12)
