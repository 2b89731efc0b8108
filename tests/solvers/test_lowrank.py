import math

import pytest
import torch
from helpers import close, like, make_data
from torch.utils._python_dispatch import TorchDispatchMode

from shm_torch import SupportingHyperplaneLayer
from shm_torch.solvers import design, smoothing, working_set

SYNCS = (
    "_local_scalar_dense",
    "item",
    "is_nonzero",
    "nonzero",
    "_linalg_check_errors",
    "linalg_eigh",
)


class Census(TorchDispatchMode):
    """Counts operations and host syncs, and notes the largest tensor."""

    operations = syncs = largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.operations += 1
        self.syncs += function.__name__.split(".")[0] in SYNCS
        self.largest = max(self.largest, result.numel() if torch.is_tensor(result) else 0)
        return result


def test_no_square_matrix_in_either_pass(device):
    x, y, d = make_data(device, rows=4000)
    with Census() as census:
        SupportingHyperplaneLayer().solve(x.requires_grad_(), y, d).W.sum().backward()
    assert 4000 < census.largest <= 4000 * 13


@pytest.mark.parametrize(("tasks", "rows"), [(64, 40), (1, 20_000)])
def test_one_host_sync_a_step(device, monkeypatch, tasks, rows):
    data, census, tolist = make_data(device, tasks, rows=rows), Census(), torch.Tensor.tolist

    def counted(tensor):
        census.syncs += 1
        return tolist(tensor)

    monkeypatch.setattr(torch.Tensor, "tolist", counted)
    with census:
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
