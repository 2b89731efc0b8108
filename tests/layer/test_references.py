"""Agreement with libsvm and Clarabel."""

import clarabel
import numpy as np
import pytest
import scipy.sparse as sparse
import torch
from helpers import close, gate_matrix, like, make_data, make_layer, network, numpy
from sklearn.metrics.pairwise import euclidean_distances, polynomial_kernel, rbf_kernel
from sklearn.svm import SVC

from shm_torch import SupportingHyperplaneLayer

REFERENCE_KERNELS = {
    "linear": lambda a, b: a @ b.T,
    "rbf": lambda a, b: rbf_kernel(a, b, gamma=0.4),
    "poly": lambda a, b: polynomial_kernel(a, b, degree=2, gamma=0.4),
    "module": lambda a, b: 1 / (1 + 0.7 * euclidean_distances(a, b, squared=True)),
}


def libsvm(gate, kernel, train, query, C=1.0, strength=0.5):
    (x, y, d), (xq, yq) = map(numpy, train), map(numpy, query[:2])

    def matrix(xq, yq):
        return (REFERENCE_KERNELS[kernel](yq, y) + 1) * gate_matrix(gate, xq, x, strength)

    model = SVC(C=C, kernel="precomputed", tol=1e-10).fit(matrix(x, y), d)
    return model.decision_function(matrix(xq, yq))


@pytest.mark.parametrize("kernel", REFERENCE_KERNELS)
@pytest.mark.parametrize("gate", ["paper", "linear"])
def test_unseen_margins_match_libsvm(device, solver, gate, kernel):
    train, query = make_data(device, rows=80), make_data(device, seed=1)
    layer = make_layer(device, gate, kernel, gate_strength=0.5, gamma=0.4, degree=2, solver=solver)
    solution = layer.solve(*train)
    close(solution(*query[:2]), libsvm(gate, kernel, train, query), 1e-4)
    assert not solution.approximate


def test_a_gate_module_is_the_linear_gate_on_its_output(device, solver):
    (x, y, d), (xq, yq, _) = make_data(device), make_data(device, seed=1)
    module = network(device, 3, 4)
    solution = SupportingHyperplaneLayer(1.0, module, 0.5, solver=solver).solve(x, y, d)
    close(solution(xq, yq), libsvm("linear", "linear", (module(x), y, d), (module(xq), yq)), 1e-4)


@pytest.mark.parametrize("gate", ["linear", "rbf"])
@pytest.mark.parametrize("C", [1e-3, 1.0, 30.0])
def test_strength_zero_is_a_linear_svc(device, solver, gate, C):
    (x, y, d), (xq, yq, _) = make_data(device, rows=60), make_data(device, seed=1)
    weight = like(d, np.random.default_rng(0).uniform(0.2, 3, 60))
    solution = SupportingHyperplaneLayer(C, gate, 0, solver=solver).solve(x, y, d, weight)
    model = SVC(C=C, kernel="linear", tol=1e-10).fit(numpy(y), numpy(d), numpy(weight))
    close(solution(xq, yq), model.decision_function(numpy(yq)), 1e-4)


def test_scale_gamma_is_scikit_learns(device, solver):
    x, y, d = make_data(device)
    solution = SupportingHyperplaneLayer(1.0, "linear", 0, "rbf", solver=solver).solve(x, 3 * y, d)
    model = SVC(tol=1e-10).fit(numpy(3 * y), numpy(d))
    close(solution(x, y), model.decision_function(numpy(y)), 1e-4)


def test_with_no_free_row_the_bias_is_the_middle_of_its_interval(device, solver):
    x, y, d = make_data(device, rows=20)
    d = like(d, [1, -1] * 10)
    solution = SupportingHyperplaneLayer(1e-3, gate_strength=0.5, solver=solver).solve(x, y, d)
    close(solution.alpha, 1e-3, 1e-15)
    close(solution(x, y), libsvm("linear", "linear", (x, y, d), (x, y), C=1e-3), 1e-7)


@pytest.mark.parametrize("gate", ["paper", "linear"])
def test_singular_xx(device, solver, gate):
    x, y, d = make_data(device)
    x = torch.cat([x, x[:, :1] - 2 * x[:, 1:2], torch.zeros_like(x[:, :1])], 1)
    solution = SupportingHyperplaneLayer(1.0, gate, 0.5, solver=solver).solve(
        x[:30], y[:30], d[:30]
    )
    expected = libsvm(gate, "linear", (x[:30], y[:30], d[:30]), (x[30:], y[30:]))
    close(solution(x[30:], y[30:]), expected, 1e-4)


def test_more_columns_than_rows_under_the_paper_gate(device, solver):
    x, y, d = make_data(device, rows=12, inputs=30)
    solution = SupportingHyperplaneLayer(1.0, "paper", solver=solver).solve(x, y, d)
    close(solution(x, y), libsvm("paper", "linear", (x, y, d), (x, y)), 1e-4)


@pytest.mark.parametrize("fit_bias", [True, False])
@pytest.mark.parametrize("C", [1e-2, 1.0, 1e3])
def test_objective_matches_clarabel(device, solver, C, fit_bias):
    data = make_data(device, rows=50)
    x, y, d = map(numpy, data)
    hessian = np.outer(d, d) * (y @ y.T + 1) * gate_matrix("linear", x, x)
    rows = np.vstack([d * fit_bias, -np.eye(50), np.eye(50)])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_rel, settings.tol_gap_abs = False, 1e-11, 1e-11
    reference = clarabel.DefaultSolver(
        sparse.triu(hessian, format="csc"),
        -np.ones(50),
        sparse.csc_matrix(rows),
        np.r_[np.zeros(51), np.full(50, C)],
        [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(100)],
        settings,
    ).solve()
    solution = SupportingHyperplaneLayer(C, fit_bias=fit_bias, solver=solver).solve(*data)
    close(solution.objective / -reference.obj_val, 1, 1e-7)
    close(solution.primal_loss(*data) / -reference.obj_val, 1, 1e-7)
    assert solution.gap < 1e-9


def test_a_tall_problem_matches_libsvm(device):
    train, query = make_data(device, rows=3000), make_data(device, seed=1)
    solution = SupportingHyperplaneLayer(0.1, gate_strength=0.5).solve(*train)
    close(solution(*query[:2]), libsvm("linear", "linear", train, query, C=0.1), 1e-4)


def test_an_approximate_kernel_says_so_and_nears_the_exact_one(device):
    train, query = make_data(device, rows=500, inputs=2), make_data(device, inputs=2, seed=1)
    expected, errors = libsvm("linear", "rbf", train, query), []
    for rank in (20, 300):
        layer = SupportingHyperplaneLayer(1.0, "linear", 0.5, "rbf", 0.4, kernel_rank=rank)
        solution = layer.solve(*train)
        assert solution.approximate and solution.converged
        errors.append(np.abs(numpy(solution(*query[:2])) - expected).mean())
    assert errors[1] < 0.01 < errors[0]
