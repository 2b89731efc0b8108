import math

import pytest
import torch
from helpers import GATES, KERNELS, close, like, make_data, make_layer

from shm_torch import Status, SupportingHyperplaneLayer, pad_tasks
from shm_torch.layer import dual


def test_padded_tasks_equal_separate_ones(device, solver):
    tasks = [make_data(device, rows=rows, seed=rows) for rows in (2, 9, 31)]
    layer = SupportingHyperplaneLayer(solver=solver)
    x, y, d, mask = pad_tasks(*zip(*tasks, strict=True))
    margins = layer.solve(x, y, d, mask)(x, y)
    for index, task in enumerate(tasks):
        close(margins[index, mask[index]], layer.solve(*task)(*task[:2]))


def test_padding_refuses_unequal_lists(device):
    x, y, _ = make_data(device)
    for lists, message in [
        (([x], [y, y]), "2 tasks"),
        (([x, x], [y, y[1:]]), "Task 1"),
        ((), "no tasks"),
    ]:
        with pytest.raises(ValueError, match=message):
            pad_tasks(*lists)


def test_chunks_keep_to_the_budget_and_change_nothing(device, monkeypatch):
    x, y, d = make_data(device, 3, 700, rows=12)
    y.requires_grad_()
    sizes, solve, results = [], dual.solve, []
    monkeypatch.setattr(
        dual, "solve", lambda t, *rest: sizes.append(t.status.numel()) or solve(t, *rest)
    )
    for budget in (2**32, 8e6):
        margins = SupportingHyperplaneLayer(max_memory=budget).solve(x[0], y, d)(x[0], y)
        results.append((margins, *torch.autograd.grad(margins.sum(), y)))
    assert sizes[0] == sum(sizes[1:]) == 2100 and max(sizes[1:]) < 500
    close(results[0][0], results[1][0])
    close(results[0][1], results[1][1], 1e-6)


@pytest.mark.parametrize(
    ("gate", "kernel"), [*zip(GATES, KERNELS, strict=True), ("module", "linear")]
)
def test_failed_tasks_spoil_nothing(device, solver, gate, kernel):
    x, y, d = make_data(device, 7, rows=16)
    weight = torch.ones_like(d)
    d[1], x[2, 3], y[3, 0], weight[4] = 1, math.nan, math.inf, 0
    x[5, 1], y[5, 1] = x[5, 0], y[5, 0]
    C = like(d, [1, 1, 1, 1, 1, math.inf, 1])

    def run(tasks):
        layer = make_layer(device, gate, kernel, C=C[tasks], solver=solver, on_failure="report")
        inputs = [t[tasks].requires_grad_() for t in (x, y)]
        solution = layer.solve(*inputs, d[tasks], weight[tasks])
        margins = solution(*inputs)
        return (
            solution,
            margins,
            torch.autograd.grad(margins.square().sum(), [*inputs, *layer.parameters()]),
        )

    solution, margins, gradients = run(list(range(7)))
    _, good_margins, good_gradients = run([0, 6])
    failures = ["ONE_CLASS", "BAD_X", "BAD_Y", "NO_ROWS", "INSEPARABLE"]
    assert [Status(code).name for code in solution.status[1:6].tolist()] == failures
    assert list(solution.failures) == [(task,) for task in range(1, 6)]
    close(margins[1:6], 0, 0)
    close(margins[::6], good_margins, 1e-7)
    for found, expected in zip(gradients, good_gradients, strict=True):
        if found.shape != expected.shape:
            close(found[1:6], 0, 0)
            found = found[::6]
        close(found, expected, 1e-6)
