import json
import math

import numpy as np
import pytest
import torch
from helpers import ROOT, close

from shm_torch import SupportingHyperplaneLayer

PAPER = json.loads((ROOT / "tests/paper_example.json").read_text())


def solve(device, solver, fit_bias):
    x, y, d = (torch.tensor(PAPER[name], dtype=torch.float64, device=device) for name in "xyd")
    layer = SupportingHyperplaneLayer(math.inf, "paper", fit_bias=fit_bias, solver=solver)
    return layer.solve(x, y, d), x, y, d


@pytest.mark.parametrize("case", ["without_bias", "with_bias"])
def test_the_example(device, solver, case):
    solution, x, y, _ = solve(device, solver, case == "with_bias")
    assert solution.converged and solution.solver == solver
    for name in ("alpha", "W", "w0", "b"):
        close(getattr(solution, name), PAPER[case][name], 1e-4)
    close(solution(x, y), PAPER[case]["h"], 1e-4)
    assert (solution.alpha > 0).tolist() == [alpha > 0 for alpha in PAPER[case]["alpha"]]


def test_the_objective(device, solver):
    close(solve(device, solver, True)[0].objective, PAPER["with_bias"]["objective"], 1e-5)


def test_supporting_hyperplanes(device, solver):
    solution, x, y, d = solve(device, solver, False)
    support = solution.alpha > 0
    normal, offset = solution.supporting_planes(x[support], d[support])
    close(torch.cat([normal, offset[:, None]], 1), PAPER["without_bias"]["planes"], 1e-4)
    close((normal * y[support]).sum(1) + offset, 0)


def test_distances(device, solver):
    solution, x, y, _ = solve(device, solver, True)
    case = PAPER["with_bias"]
    lengths = np.linalg.norm(
        np.array(PAPER["x"]) @ np.column_stack([case["w0"], case["W"]]), axis=1
    )
    close(solution.distances(x, y) / torch.tensor(case["h"] / lengths, device=device), 1, 1e-4)
