import math
import runpy

import pytest
import torch
from helpers import ROOT, close, like, make_data

from shm_torch import SupportingHyperplaneLayer
from shm_torch.solvers import design, lowrank, smoothing, working_set
from shm_torch.solvers.compiled import compiled_path

Census = runpy.run_path(ROOT / "scripts/benchmarks/census.py")["Census"]


@pytest.fixture(autouse=True, params=["torch", "compiled"])
def path(request, monkeypatch):
    """Each test runs on both paths, and a tall problem gets its working set on both."""
    if request.param == "torch":
        monkeypatch.setenv("SHM_TORCH_COMPILED", "0")
    elif compiled_path() is None:
        pytest.skip("the compiled code is off, or was not built")
    monkeypatch.setattr(lowrank, "WHOLE_WORK", 0)


def test_no_square_matrix_in_either_pass(device):
    x, y, d = make_data(device, rows=4000)
    with Census() as census:
        SupportingHyperplaneLayer().solve(x.requires_grad_(), y, d).W.sum().backward()
    assert 4000 < census.largest <= 4000 * 13


@pytest.mark.parametrize(("tasks", "rows"), [(64, 40), (1, 20_000)])
@pytest.mark.parametrize("path", ["torch"], indirect=True)
def test_one_host_sync_a_step(device, tasks, rows):
    data = make_data(device, tasks, rows=rows)
    with Census() as census:
        solution = SupportingHyperplaneLayer().solve(*data)
    steps = solution.steps.max()
    assert steps / 2 < census.syncs <= steps + 20  # the checks before and after take the rest


def test_no_loop_over_tasks(device):
    data, counts = make_data(device, 4), []
    for copies in (1, 100):
        repeated = [torch.cat([t] * copies) for t in data]
        with Census() as census:
            SupportingHyperplaneLayer().solve(*repeated)
        counts.append(census.operations)
    assert counts[1] < 1.2 * counts[0]


@pytest.mark.parametrize("fit_bias", [True, False])
@pytest.mark.parametrize("C", [1e-3, 1.0, 1e3, math.inf])
def test_a_working_set_gives_the_whole_problems_answer(device, monkeypatch, C, fit_bias):
    x, y, d = make_data(device, 2, rows=2500)
    y += 5 * d[..., None] * math.isinf(C)
    weight = like(d, [1, 2, 0, 0.5, 1] * 500)
    layer = SupportingHyperplaneLayer(C, gate_strength=0.5, fit_bias=fit_bias)
    found = layer.solve(x, y, d, weight)
    monkeypatch.setattr(working_set, "sizes", lambda *_: [])
    monkeypatch.setattr(design, "DENSE_ENTRIES", 0)  # as for a problem too large to write out
    close(found(x, y), layer.solve(x, y, d, weight)(x, y), 1e-7)


def test_a_very_tall_problem_starts_from_a_sample_and_ends_the_same(device, monkeypatch):
    x, y, d = make_data(device, rows=40_000)
    expected = SupportingHyperplaneLayer().solve(x, y, d)
    close(expected.gate(x)[:, 1:].square().mean(0), 0.01)  # whitened across the blocks of rows
    monkeypatch.setattr(smoothing, "SAMPLE_FROM", 3000)
    found = SupportingHyperplaneLayer().solve(x, y, d)
    close(found(x, y), expected(x, y), 1e-7)
    assert found.steps < 2 * expected.steps


def test_a_misleading_estimate_costs_only_time(device, monkeypatch):
    x, y, d = make_data(device, rows=2500)
    expected = SupportingHyperplaneLayer().solve(x, y, d)(x, y)
    wrong = x[None, :, 1], torch.zeros(1, dtype=torch.long, device=device)
    monkeypatch.setattr(working_set, "estimate_margins", lambda *_: wrong)
    close(SupportingHyperplaneLayer().solve(x, y, d)(x, y), expected, 1e-7)
