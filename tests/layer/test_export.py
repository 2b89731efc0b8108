"""A fitted layer as a graph: strict `torch.export`, and ONNX under onnxruntime."""

import pytest
import torch
from helpers import GATES, KERNELS, close, make_data, make_layer, numpy

onnxruntime = pytest.importorskip("onnxruntime")

QUICK = [("rbf", "rbf", (3,))]
CASES = [
    pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow)
    for case in [(g, k, tasks) for g in GATES for k in KERNELS for tasks in [(), (3,)]]
]


def ship(layer, x, y, folder):
    """Export on 9 rows, and compare on other numbers of them."""
    rows = torch.export.Dim("rows")
    shapes = {x.ndim - 2: rows}, {y.ndim - 2: rows}
    example = x[..., :9, :].clone(), y[..., :9, :].clone()
    exported = torch.export.export(layer.eval(), example, dynamic_shapes=shapes, strict=True)
    torch.onnx.export(
        layer, example, folder / "head.onnx", dynamic_shapes=shapes, dynamo=True, verbose=False
    )
    session = onnxruntime.InferenceSession(folder / "head.onnx", providers=["CPUExecutionProvider"])
    for count in (1, 40):
        query = x[..., :count, :].clone(), y[..., :count, :].clone()
        expected, tolerance = layer(*query), 1e-9 if x.dtype == torch.float64 else 2e-5
        close(exported.module()(*query), expected, tolerance)
        (found,) = session.run(None, {"x": numpy(query[0]), "y": numpy(query[1])})
        assert found.dtype == numpy(expected).dtype
        close(found, expected, tolerance)


@pytest.mark.parametrize(("gate", "kernel", "tasks"), CASES)
def test_gates_and_kernels(gate, kernel, tasks, tmp_path):
    x, y, d = (t.float() for t in make_data("cpu", *tasks))
    ship(make_layer("cpu", gate, kernel).float().fit(x, y, d), x, y, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({}, {"on_failure": "report"}),
        ({"inputs": 50, "outputs": 30}, {"gate_rank": 4}),
        ({}, {"kernel": "rbf", "gamma": 0.3, "kernel_rank": 8}),
        ({}, {"gate": "paper", "kernel": "poly", "gamma": 0.3, "coef0": 0.1}),
    ],
)
def test_tasks_that_share_a_gate(shape, options, dtype, tmp_path):
    x, y, d = (t.to(dtype) for t in make_data("cpu", 2, 3, **shape))
    ship(make_layer("cpu", **options).fit(x[0, 0], y, d), x[0, 0], y, tmp_path)
