"""Gradients against central differences, task by task."""

import math

import numpy as np
import pytest
import torch
from helpers import GATES, KERNELS, close, like, make_data, make_layer, numpy
from torch import nn

from shm_torch import SupportingHyperplaneLayer


def assert_gradients(function, inputs, kinks=0):
    """`function` gives one number a task. A difference may cross a kink, so any step may agree.

    Up to `kinks` tasks may sit on one exactly: their slopes from the left and the right differ.
    """
    rng = np.random.default_rng(0)
    values = function()
    for tensor in inputs:
        direction, original = like(tensor, rng.normal(size=tensor.shape)), tensor.detach().clone()
        (gradient,) = torch.autograd.grad(values.sum(), tensor, retain_graph=True)
        groups = len(values) if tensor.shape[:1] == values.shape else 1
        slope, errors = numpy((gradient * direction).reshape(groups, -1).sum(1)), np.inf
        for step in (1e-6, 1e-5, 1e-7):
            sides = []
            for shift in (step, -step):
                tensor.data = original + shift * direction
                with torch.no_grad():
                    sides.append(numpy(function() - values).reshape(groups, -1).sum(1) / shift)
            difference = (sides[0] + sides[1]) / 2
            errors = np.minimum(errors, abs(slope - difference) / (1 + abs(difference)))
            if errors.max() < 1e-5:
                break
        tensor.data = original
        kinked = abs(sides[0] - sides[1]) > 1e-2
        kinked &= errors >= 1e-5
        assert kinked.sum() <= kinks and np.isfinite(slope).all()
        assert errors[~kinked].max() < 1e-5, (tuple(tensor.shape), errors)


def probe(*outputs):
    """A fixed random mix of each task's outputs."""
    flat = torch.cat([output.reshape(len(output), -1) for output in outputs], 1)
    return flat @ like(flat, np.random.default_rng(1).normal(size=flat.shape[1]))


def check(layer, x, y, d, extra=(), through_alpha=True):
    weight = like(d, np.random.default_rng(2).uniform(0.5, 2, d.shape))
    xq, yq = x.flip(1).clone(), y.clone()

    def function():
        s = layer.solve(x, y, d, weight)
        return probe(s(xq, yq), s.W, s.w0, s.b, s.alpha * through_alpha)

    assert_gradients(function, [t.requires_grad_() for t in (x, y, weight, *extra)])


@pytest.mark.parametrize("gate", ["paper", "linear"])
def test_many_seeds_and_costs(device, solver, gate):
    x, y, d = make_data(device, 48, rows=20)
    C = like(d, np.geomspace(1e-2, 30, 48))
    check(SupportingHyperplaneLayer(C, gate, 0.5, solver=solver), x, y, d, [C])


@pytest.mark.parametrize(
    ("gate", "kernel"), [*zip(GATES, KERNELS[::-1], strict=True), ("rbf", "linear")]
)
def test_gates_kernels_and_their_parameters(device, solver, gate, kernel):
    x, y, d = make_data(device, 5, rows=24)
    options = {"C": nn.Parameter(like(d, 2.0)), "gate_rank": 6}
    if gate != "paper":
        options["gate_strength"] = nn.Parameter(like(d, 0.5))
    if kernel in ("rbf", "poly"):
        options["gamma"] = nn.Parameter(like(d, 0.3))
    layer = make_layer(device, gate, kernel, solver=solver, **options)
    check(layer, x, y, d, list(layer.parameters()))


@pytest.mark.parametrize("gate", ["paper", "linear"])
@pytest.mark.parametrize("kind", ["one-hot", "deficient", "white"])
def test_repeated_eigenvalues_and_deficient_rank(device, solver, gate, kind):
    x, y, d = make_data(device, 12, rows=24)
    x = {
        "one-hot": like(x, np.tile(np.eye(3), (12, 8, 1))),
        "deficient": torch.cat([x, x[..., :1] + x[..., 1:2]], -1),
        "white": torch.linalg.qr(x - x.mean(1, keepdim=True)).Q.contiguous(),
    }[kind].requires_grad_()
    layer, query = SupportingHyperplaneLayer(1.0, gate, 0.5, solver=solver), x.detach() + 0.1

    def function():
        s = layer.solve(x, y, d)
        return probe(s(query, y), s.W, s.w0, s.b)

    # In one one-hot task, a whole category lies on the margin: more free rows than dimensions.
    assert_gradients(function, [x], kinks=kind == "one-hot")


@pytest.mark.parametrize(("rows", "inputs"), [(30, 8), (10, 25)])
def test_a_capped_gate(device, solver, rows, inputs):
    layer = SupportingHyperplaneLayer(gate_strength=0.5, gate_rank=4, solver=solver)
    check(layer, *make_data(device, 6, rows=rows, inputs=inputs))


def test_no_free_row(device, solver):
    x, y, d = make_data(device, 8, rows=12)
    d, C = like(d, [[1, -1] * 6] * 8), like(d, [1e-2] * 8)
    layer = SupportingHyperplaneLayer(C, gate_strength=0.5, solver=solver)
    close(layer.solve(x, y, d).alpha, 1e-2, 1e-15)
    assert_gradients(
        lambda: probe(layer.solve(x, y, d)(x, y)), [t.requires_grad_() for t in (x, y, C)]
    )


@pytest.mark.parametrize("fit_bias", [True, False])
def test_hard_margin(device, solver, fit_bias):
    x, y, d = make_data(device, 8, rows=16)
    layer = SupportingHyperplaneLayer(math.inf, gate_strength=0.5, fit_bias=fit_bias, solver=solver)
    check(layer, x, y + 3 * d[..., None], d)


def test_a_working_set(device):
    check(SupportingHyperplaneLayer(0.1), *make_data(device, 2, rows=1500), through_alpha=False)


def test_an_approximate_kernel(device):
    check(SupportingHyperplaneLayer(kernel="rbf", kernel_rank=10), *make_data(device, 4))


def test_qpth_runs_in_the_forward_and_the_backward_pass(device, monkeypatch):
    qp = pytest.importorskip("qpth.qp")
    calls, original = [], qp.QPFunction

    def spy(**options):
        def solve(*arguments):
            z = original(**options)(*arguments)
            calls.append("forward")
            if z.requires_grad:
                z.register_hook(lambda _: calls.append("backward"))
            return z

        return solve

    monkeypatch.setattr(qp, "QPFunction", spy)
    x, y, d = make_data(device)
    solution = SupportingHyperplaneLayer(solver="qpth").solve(x, y.requires_grad_(), d)
    assert set(calls) == {"forward"}
    solution.W.sum().backward()
    assert "backward" in calls
