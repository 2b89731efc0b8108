import math

import numpy as np
import pytest
import torch
from helpers import GATES, KERNELS, close, like, make_data, make_layer, network, numpy
from torch import nn

from shm_torch import SupportingHyperplaneLayer


@pytest.mark.parametrize("gate", GATES)
def test_fit_planes_and_explanations_agree(device, solver, gate):
    x, y, d = make_data(device, 2)
    layer = make_layer(device, gate, solver=solver)
    expected = layer.solve(x, y, d)(x, y)
    assert layer.W is None
    assert layer.fit(x, y, d) is layer
    close(layer(x, y), expected)
    normal, offset = layer.planes(x)
    close((normal * y).sum(-1) + offset, expected)
    explanation = layer.explain(x, y, ["forest", "svm"])
    close(explanation["forest"] + explanation["svm"] + explanation.offset, expected)
    close(explanation.weights, normal)
    g = layer.solution.gate(x)
    close(
        ((g @ layer.W) * y).sum(-1) + (g @ layer.w0[..., None])[..., 0] + layer.b[:, None], expected
    )


@pytest.mark.parametrize("gate", ["linear", "rbf"])
def test_practical_gates_are_white(device, gate):
    x, y, d = make_data(device, rows=200)
    g = numpy(SupportingHyperplaneLayer(1.0, gate, 0.5, gate_rank=6).solve(5 + x, y, d).gate(5 + x))
    close(g.T @ g / 200, np.diag([1] + [0.25] * (g.shape[1] - 1)))


def test_the_gate_keeps_a_direction_for_two_rows_at_most(device):
    x, y, d = make_data(device, rows=10, inputs=50)
    assert torch.linalg.matrix_rank(SupportingHyperplaneLayer().solve(x, y, d).gate(x)) == 1 + 5


def test_the_rbf_gate_finds_regions(device):
    x, y, d = make_data(device, rows=1200, inputs=2)
    y = d[:, None] * torch.where(x.square().sum(1, keepdim=True) < 1.4, 1, -1)  # right in a disc
    accuracy = {}
    for gate in ("linear", "rbf"):
        layer = SupportingHyperplaneLayer(gate=gate, gate_strength=0.3).fit(
            x[:600], y[:600], d[:600]
        )
        accuracy[gate] = (layer(x[600:], y[600:]) * d[600:] > 0).double().mean()
    assert accuracy["linear"] < 0.75 and accuracy["rbf"] > 0.93


def test_label_forms_are_equivalent(device, solver):
    x, y, d = make_data(device)
    layer = SupportingHyperplaneLayer(solver=solver)
    for labels in (d > 0, (d > 0).long(), (d > 0).to(torch.uint8), d.int(), numpy(d), d.tolist()):
        close(layer.solve(x, y, labels).alpha, layer.solve(x, y, d).alpha)


@pytest.mark.parametrize(("gate", "kernel"), list(zip(GATES, KERNELS, strict=True)))
def test_weight_zero_leaves_a_row_out_whatever_it_holds(device, solver, gate, kernel):
    x, y, d = make_data(device)
    layer = make_layer(device, gate, kernel, solver=solver)
    expected = layer.solve(x[:30], y[:30], d[:30])(x, y)
    dirty = [t.clone() for t in (x, y, d)]
    dirty[0][30:35], dirty[1][33:], dirty[2][30:], dirty[0][35:] = math.nan, math.inf, 7, 1e40
    solution = layer.solve(*dirty, like(d, [1] * 30 + [0] * 10))
    close(solution(x, y), expected, 1e-7)
    assert (solution.alpha[30:] == 0).all()


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_a_task_does_not_depend_on_its_batch(device, solver, kernel):
    x, y, d = make_data(device, 2, 3, rows=24)
    y[1, 2] += 4 * d[1, 2, :, None]
    C = like(d, [[1e-3, 1, 50], [1e3, 0.1, math.inf]])
    batch = SupportingHyperplaneLayer(C, kernel=kernel, solver=solver).solve(x, y, d)
    assert batch.alpha.shape == (2, 3, 24) and batch.b.shape == batch.converged.shape == (2, 3)
    for task in np.ndindex(2, 3):
        layer = SupportingHyperplaneLayer(C[task].item(), kernel=kernel, solver=solver)
        alone = layer.solve(x[task], y[task], d[task])
        close(batch(x, y)[task], alone(x[task], y[task]), 1e-7)


def test_task_dimensions_broadcast(device, solver):
    x, y, d = make_data(device)
    layer = SupportingHyperplaneLayer(like(d, [[0.1], [1.0], [5.0]]), solver=solver)
    margins = layer.solve(x, y, torch.stack([d, -d]))(x, y)
    assert margins.shape == (3, 2, 40)
    close(margins[1, 1], -SupportingHyperplaneLayer().solve(x, y, d)(x, y))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16])
def test_device_and_dtype_follow_the_inputs(device, solver, dtype):
    x, y, d = (t.to(dtype) for t in make_data(device))
    solution = SupportingHyperplaneLayer(solver=solver).solve(x, y, d)
    margins, wide = solution(x, y), torch.promote_types(dtype, torch.float32)
    assert margins.dtype == dtype and margins.device == x.device
    assert {t.dtype for t in (solution.alpha, solution.W, solution.w0, solution.b)} == {wide}
    exact = SupportingHyperplaneLayer().solve(x.double(), y.double(), d)(x.double(), y.double())
    close(margins.double(), exact, 16 * torch.finfo(dtype).eps + 1e-9)


def test_an_offset_does_not_move_the_linear_gate(device, solver):
    x, y, d = make_data(device)
    layer = SupportingHyperplaneLayer(gate_strength=1.0, solver=solver)
    close(layer.solve(x + 1e8, y, d)(x + 1e8, y), layer.solve(x, y, d)(x, y), 1e-5)


def test_images_gate_through_a_module(device):
    x, y, d = make_data(device, 2, inputs=12)
    module = nn.Sequential(nn.Flatten(), network(device, 12, 3))
    images = x.unflatten(-1, (1, 3, 4))
    layer = SupportingHyperplaneLayer(gate=module).fit(images, y, d)
    features = module(images.flatten(0, 1)).unflatten(0, (2, 40))
    close(layer(images, y), SupportingHyperplaneLayer().solve(features, y, d)(features, y))
    assert layer.planes(images)[0].shape == y.shape


def test_long_and_empty_queries(device):
    x, y, d = make_data(device, rows=300_000)
    layer = SupportingHyperplaneLayer().fit(x[:50], y[:50], d[:50])
    close(layer(x, y)[-7:], layer(x[-7:], y[-7:]))
    assert layer(x[:0], y[:0]).shape == (0,)


def test_distances_under_a_kernel_use_its_feature_space(device):
    x, y, d = make_data(device)
    as_poly = SupportingHyperplaneLayer(kernel="poly", gamma=1.0, degree=1, coef0=0).solve(x, y, d)
    close(as_poly.distances(x, y), SupportingHyperplaneLayer().solve(x, y, d).distances(x, y))


def test_without_qpth(device, without_qpth):
    wide = make_data(device, rows=20, inputs=9, outputs=30)
    assert SupportingHyperplaneLayer().solve(*wide).solver == "lowrank"
    with pytest.raises(ImportError, match="pip install qpth"):
        SupportingHyperplaneLayer(solver="qpth").solve(*wide)
