import math

import pytest
import torch
from helpers import close, like, make_data
from torch import nn

from shm_torch import ConvergenceWarning, Status, SupportingHyperplaneLayer
from shm_torch.solvers import SOLVERS, problem


@pytest.mark.parametrize(
    ("argument", "value", "message"),
    [
        (0, math.nan, "Task 2 has NaN.* in x"),
        (0, 1e200, "Task 2 has NaN.* in x"),
        (1, math.inf, "Task 2 has NaN.* in y"),
        (2, math.nan, "Task 2 has labels"),
        (2, 2, "Task 2 has labels"),
        (2, 0, "Task 2 has labels"),
        (3, -1, "Task 2 has negative"),
        (3, math.nan, "Task 2 has negative, NaN"),
    ],
)
def test_a_bad_value_names_its_task(device, solver, argument, value, message):
    x, y, d = make_data(device, 4)
    data = x, y, d, torch.ones_like(d)
    data[argument][2, 5] = value
    with pytest.raises(ValueError, match=message):
        SupportingHyperplaneLayer(solver=solver).solve(*data)


def test_one_class_and_no_rows(device, solver):
    x, y, d = make_data(device, 2, 2)
    layer, weight = SupportingHyperplaneLayer(solver=solver), torch.ones_like(d)
    weight[1, 0] = d[1, 0] > 0
    with pytest.raises(ValueError, match=r"Task \(1, 0\) has only one class"):
        layer.solve(x, y, d, weight)
    with pytest.raises(ValueError, match=r"no rows of positive weight.* 3 more failed"):
        layer.solve(x, y, d, 0 * weight)
    with pytest.raises(ValueError, match="no rows"):
        layer.solve(x[..., :0, :], y[..., :0, :], d[..., :0])


@pytest.mark.parametrize("kernel", ["linear", "rbf"])
def test_an_inseparable_hard_margin(device, solver, kernel):
    x, y, d = make_data(device, 3)
    y += 4 * d[..., None]
    x[1, 1], y[1, 1] = x[1, 0], y[1, 0]  # the same row under both labels
    with pytest.raises(ValueError, match=r"Task 1 is not separable.*Pass a finite C\. To solve"):
        SupportingHyperplaneLayer(math.inf, kernel=kernel, solver=solver).solve(x, y, d)


@pytest.mark.parametrize("rows", [90, 2000])
def test_noisy_data_has_no_hard_margin(device, rows):
    with pytest.raises(ValueError, match="The task is not separable"):
        SupportingHyperplaneLayer(math.inf).solve(*make_data(device, rows=rows))


def test_mismatched_shapes(device):
    x, y, d = make_data(device, 3)
    layer = SupportingHyperplaneLayer()
    for data, message in [
        ((x[:, 1:], y, d), "x has leading shape"),
        ((x, y, d[..., None]), "labels has leading shape"),
        ((x, y, d, d[:, 1:]), "sample_weight has leading shape"),
        ((x[:2], y, d), r"task dimensions are x \(2,\), y \(3,\)"),
        ((x[0], y[0, :, 0], d[0]), r"y\[:, None\]"),
        ((x[..., :0], y, d), "a column or more"),
        ((x[0], y[0], ["a", "b"] * 20), "numeric array"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer.solve(*data)
    with pytest.raises(ValueError, match=r"C \(2,\)"):
        SupportingHyperplaneLayer(like(d, [1, 2])).solve(x, y, d)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("C", value) for value in (0, -1, math.nan, "1", None, [1.0, -1.0])],
        *[("gate_strength", value) for value in (-0.1, math.inf)],
        *[("gamma", value) for value in (0, "auto", [1.0, 2.0])],
        *[(name, "other") for name in ("gate", "kernel", "solver", "on_failure", "fit_bias")],
        *[(name, 0) for name in ("degree", "gate_rank", "kernel_rank", "max_memory")],
        ("coef0", -1),
    ],
)
def test_a_bad_option(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        SupportingHyperplaneLayer(**{name: value})


def test_an_option_that_training_has_spoilt(device):
    x, y, d = make_data(device)
    layer = SupportingHyperplaneLayer(nn.Parameter(like(d, 1.0)))
    layer.C.data -= 2
    with pytest.raises(ValueError, match=r"C must be a number > 0.* -1\.0"):
        layer.solve(x, y, d)


@pytest.mark.parametrize("rank", [None, 10])
@pytest.mark.parametrize("formula", [lambda k: -k, lambda k: k.log(), lambda k: k.cumsum(-1)])
def test_a_kernel_that_is_none(device, formula, rank):
    class Kernel(nn.Module):
        def forward(self, a, b):
            return formula(a @ b.mT)

    with pytest.raises(ValueError, match="positive semi-definite"):
        SupportingHyperplaneLayer(kernel=Kernel(), kernel_rank=rank).solve(*make_data(device))


def test_a_wrong_answer_from_a_solver_warns_and_shows(device, solver, monkeypatch):
    honest = SOLVERS[solver].solve

    def sloppy(qp):
        result = honest(qp)
        result.w[1] *= 1.05
        return problem.verify(qp, result.alpha, result.w, result.free, result.steps)

    monkeypatch.setattr(SOLVERS[solver], "solve", sloppy)
    with pytest.warns(ConvergenceWarning, match="Task 1 did not converge"):
        solution = SupportingHyperplaneLayer(solver=solver).solve(*make_data(device, 3))
    assert solution.converged.tolist() == [True, False, True]
    assert solution.status[1] == Status.NOT_CONVERGED and solution.gap[1] > 1e-4


@pytest.mark.parametrize(
    ("gate", "kernel"), [("linear", "linear"), ("paper", "rbf"), ("rbf", "poly")]
)
def test_bad_queries(device, gate, kernel):
    x, y, d = make_data(device)
    layer = SupportingHyperplaneLayer(gate=gate, kernel=kernel)
    with pytest.raises(ValueError, match="not fitted"):
        layer(x, y)
    layer.fit(x, y, d)
    for value in (math.nan, math.inf):
        for name, query in {"x": (x + value, y), "y": (x, y + value)}.items():
            with pytest.raises(ValueError, match=f"{name} has a NaN or infinite value"):
                layer(*query)
    for query, message in [((x[:, 1:], y), "x has 2 columns"), ((x, y[:, 1:]), "y has 1 columns")]:
        with pytest.raises(ValueError, match=message):
            layer(*query)
    with pytest.raises(ValueError, match="Mismatched shapes"):
        layer(x[:1], y)


def test_planes_need_the_linear_kernel(device):
    x, y, d = make_data(device)
    with pytest.raises(ValueError, match="kernel='linear'"):
        SupportingHyperplaneLayer(kernel="rbf").fit(x, y, d).planes(x)


def test_a_changed_gate_needs_a_new_fit(device):
    x, y, d = make_data(device)
    layer = SupportingHyperplaneLayer().fit(x, y, d)
    layer.gate = "paper"
    with pytest.raises(ValueError, match="changed since the fit"):
        layer(x, y)
    close(layer.fit(x, y, d)(x, y), SupportingHyperplaneLayer(gate="paper").solve(x, y, d)(x, y))
