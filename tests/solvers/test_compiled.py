"""The compiled path, in each instruction set that was built and that this CPU has."""

import math
import queue
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import close, make_data, numpy, run_python
from sklearn.svm import SVC
from torch.utils.dlpack import to_dlpack

from shm_torch import Status, SupportingHyperplaneLayer
from shm_torch.shards import Shards
from shm_torch.solvers import Dense, Kronecker, Problem, compiled, lowrank
from shm_torch.solvers.compiled import builds, compiled_path
from shm_torch.solvers.problem import CLOSE, EXACT

# As (tasks, rows, len(g), len(y)). No size is a multiple of the lanes or of a tile.
SIDE_BY_SIDE, ONE_AT_A_TIME = (11, 101, 2, 3), (3, 829, 5, 5)
LAYOUTS = pytest.mark.parametrize("shape", [SIDE_BY_SIDE, ONE_AT_A_TIME])


@pytest.fixture(params=["avx512", "avx2", "portable"])
def build(request, monkeypatch):
    if request.param not in builds.available():
        pytest.skip(f"{request.param} was not built, or this CPU lacks it")
    monkeypatch.setenv(builds.SWITCH, request.param)
    return builds.available()[request.param]


def make_problem(tasks, rows, inputs, outputs, C=1.0, bias=True):
    x, y, d = make_data("cpu", tasks, rows=rows, inputs=inputs, outputs=outputs)
    weight = torch.arange(1.0, rows + 1, dtype=d.dtype).remainder(4).expand_as(d)  # some are 0
    design = Kronecker(x.mT, y.mT * d[:, None], d * bias)
    return Problem.build(design, C * weight, Shards())


def test_the_shapes_cover_both_layouts():
    small, large = (compiled.step_work(make_problem(*s)) for s in (SIDE_BY_SIDE, ONE_AT_A_TIME))
    assert small < compiled.SIDE_BY_SIDE < large < min(compiled.MAX_WORK.values())


@LAYOUTS
def test_it_matches_libsvm(build, shape):
    problem = make_problem(*shape, C=0.01)
    result = compiled.solve(problem)
    assert result.error.max() <= EXACT and result.compiled.all()
    d, upper = numpy(problem.design.signs[-1]), numpy(problem.upper[-1])
    features = numpy(problem.design.dense().transposed[-1, :-1]).T * d[:, None]
    svm = SVC(kernel="linear", tol=1e-9).fit(features[upper > 0], d[upper > 0], upper[upper > 0])
    close(result.w[-1], np.append(svm.coef_, svm.intercept_), 1e-5)


@LAYOUTS
@pytest.mark.parametrize(("C", "bias"), [(1e-4, False), (1.0, True), (1e4, False)])
def test_it_matches_the_torch_path(build, monkeypatch, shape, C, bias):
    problem = make_problem(*shape, C, bias)
    found = compiled.solve(problem)
    written_out = compiled.solve(replace(problem, design=problem.design.dense()))
    monkeypatch.setenv(builds.SWITCH, "0")
    expected = lowrank.solve(problem)
    assert found.error.max() <= CLOSE and not expected.compiled.any()
    close(found.w, expected.w, 1e-7)
    assert torch.equal(found.free, expected.free) and torch.equal(found.w, written_out.w)


@LAYOUTS
def test_a_face_solve_matches_the_dense_equations(build, shape):
    problem = make_problem(*shape)
    free, (tasks, rows), width = compiled.solve(problem).free, shape[:2], problem.design.width
    rng = np.random.default_rng(0)
    stationarity, margin = rng.normal(size=(tasks, width)), rng.normal(size=(tasks, rows))
    w, alpha = compiled.solve_face(problem, free, torch.tensor(stationarity), torch.tensor(margin))
    assert not alpha[~free].any()
    for task, chosen in enumerate(numpy(free)):
        A = numpy(problem.design.dense().transposed[task]).T[chosen]
        matrix = np.block([[np.diag(problem.ridge[task]), -A.T], [A, np.zeros((len(A), len(A)))]])
        expected = np.linalg.solve(matrix, np.append(stationarity[task], margin[task, chosen]))
        close(np.append(w[task], alpha[task, chosen]), expected, 1e-9 * abs(expected).max())


@LAYOUTS
def test_batch_mates_and_threads_change_no_bit(build, monkeypatch, shape):
    problem = make_problem(*shape)
    problem.upper[0] *= 1e9  # needs many more steps
    problem.design.left[1, 0, 0] = math.nan
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    together = compiled.solve(problem)
    assert together.error[1] == math.inf
    for task in (0, 2, shape[0] - 1):
        alone = compiled.solve(problem.select(torch.tensor([task])))
        for name in ("w", "alpha", "free", "steps"):
            assert torch.equal(getattr(alone, name)[0], getattr(together, name)[task])


def test_degenerate_and_empty_tasks_are_settled(build):
    x, y, d = make_data("cpu", 5, rows=30)
    weight = torch.ones_like(d)
    x[0, 15:], y[0, 15:], d[0, 15:] = x[0, :15], y[0, :15], -d[0, :15]  # contradictions
    x[1], y[1] = 0, y[1].sign()  # four distinct rows
    weight[2], weight[3, 2:], weight[4] = 0, 0, torch.logspace(-6, 6, 30)
    solution = SupportingHyperplaneLayer(on_failure="report").solve(x, y, d, weight)
    assert solution.status.tolist() == [0, 0, Status.NO_ROWS, 0, 0]
    assert solution.compiled[[0, 1, 3, 4]].all()
    close(solution.objective[0], 30)  # each pair loses 2, wherever the plane lies


def test_a_wrong_answer_is_caught_and_goes_on_to_the_torch_path(build, monkeypatch):
    x, y, d = make_data("cpu", 3)
    expected, call = SupportingHyperplaneLayer().solve(x, y, d), compiled._call

    def spoiled(*arguments):
        call(*arguments)
        w = arguments[-4]
        w[1] *= 1.001

    monkeypatch.setattr(compiled, "_call", spoiled)
    found = SupportingHyperplaneLayer().solve(x, y, d)
    assert expected.compiled.all() and found.compiled.tolist() == [True, False, True]
    close(found(x, y), expected(x, y))


def test_the_gil_is_released(build, monkeypatch):
    problem, call = make_problem(64, 200, 3, 3), compiled._call
    shared, half_done = queue.Queue(), threading.Event()

    def watched(*arguments):
        steps = arguments[-1].numpy()
        steps[:] = -1
        shared.put(steps)
        for _ in range(200):  # until the other thread has seen a call half done
            steps[:] = -1
            call(*arguments)
            if half_done.is_set():
                break

    monkeypatch.setattr(compiled, "_call", watched)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    worker = threading.Thread(target=compiled.solve, args=[problem])
    worker.start()
    steps = shared.get(timeout=60)
    while worker.is_alive() and not half_done.is_set():
        first, last = steps[[0, -1], 0].tolist()
        if first > 0 and last < 0:
            half_done.set()
    worker.join()
    assert half_done.is_set()


def test_calls_from_several_threads_share_nothing(build):
    problems = [make_problem(*SIDE_BY_SIDE, C=C) for C in (0.1, 1.0, 10.0)]
    expected = [compiled.solve(problem).alpha for problem in problems]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(compiled.solve, problems * 8))
    assert all(map(torch.equal, [result.alpha for result in results], expected * 8))


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="Python has a GIL")
def test_loading_leaves_the_gil_off(build):
    folder, name = Path(build.__file__).parent, build.__name__.rpartition(".")[2]
    check = f"import sys; sys.path.append({str(folder)!r}); import {name}; "
    run_python("-c", check + "assert not sys._is_gil_enabled()")


def test_it_takes_only_plain_cpu_data(build):
    class Subclass(torch.Tensor):
        pass

    problem, declined = make_problem(*SIDE_BY_SIDE), []
    assert compiled.solve(problem.map(lambda t: t.to("meta"))) is None
    assert compiled.solve(problem.map(lambda t: t.as_subclass(Subclass))) is None
    assert compiled.solve(problem.to(torch.float32)) is None
    assert compiled.solve(replace(problem, shards=Shards(group=object()))) is None

    assert compiled.solve(replace(problem, upper=problem.upper.clone().requires_grad_())) is None

    def attempt(upper):
        declined.append(compiled.solve(replace(problem, upper=upper)) is None)
        return upper.sum()

    torch.func.vmap(attempt)(problem.upper[None])
    torch.func.grad(attempt)(problem.upper)
    torch.func.functionalize(attempt)(problem.upper)
    assert declined == [True] * 3


def test_arrays_that_do_not_fit_are_refused(build):
    problem = make_problem(*SIDE_BY_SIDE)
    with pytest.raises(ValueError, match="shapes do not match"):
        compiled.solve(replace(problem, norms=problem.norms[:, 1:]))
    with pytest.raises(ValueError, match="shapes do not match"):
        compiled.solve(replace(problem, design=Dense(problem.design.left)))
    for wrong in (None, to_dlpack(torch.zeros(1, 1)), to_dlpack(torch.zeros(1).double())):
        with pytest.raises(ValueError, match="float64 CPU tensor"):
            build.solve(1, False, *[wrong] * 11)
    with pytest.raises(TypeError, match="arguments"):
        build.solve(1)


def test_the_switch(monkeypatch):
    data = make_data("cpu")
    monkeypatch.delenv(builds.SWITCH, raising=False)
    assert compiled_path() == next(iter(builds.available()), None)
    assert SupportingHyperplaneLayer().solve(*data).compiled == (compiled_path() is not None)
    monkeypatch.setenv(builds.SWITCH, "0")
    assert compiled_path() is None and not SupportingHyperplaneLayer().solve(*data).compiled
    monkeypatch.setenv(builds.SWITCH, "sse9")
    with pytest.raises(ValueError, match=r"SHM_TORCH_COMPILED is 'sse9'.*0 \(off\)"):
        SupportingHyperplaneLayer().solve(*data)


def test_without_a_build_the_torch_path_runs(monkeypatch):
    monkeypatch.delenv(builds.SWITCH, raising=False)
    monkeypatch.setattr(builds, "available", dict)
    solution = SupportingHyperplaneLayer().solve(*make_data("cpu"))
    assert compiled_path() is None and solution.converged and not solution.compiled


def test_a_build_of_older_code_is_not_used(build, monkeypatch):
    monkeypatch.setattr(builds, "INTERFACE", builds.INTERFACE + 1)
    assert builds.available.__wrapped__() == {}


def test_no_tensor_goes_through_numpy(build, monkeypatch):
    problem = make_problem(*SIDE_BY_SIDE)
    monkeypatch.setattr(torch.Tensor, "numpy", None)
    assert compiled.solve(problem).error.max() <= EXACT
