import numpy as np
import torch
from helpers import close, gate_matrix, like, make_data, numpy
from hypothesis import given
from hypothesis import strategies as st

from shm_torch import SupportingHyperplaneLayer

seeds = st.integers(0, 10**6)
costs = st.floats(-3, 2).map(lambda power: 10**power)
affine_gates, gates = (
    st.sampled_from(["paper", "linear"]),
    st.sampled_from(["paper", "linear", "rbf"]),
)


def solve(solver, gate, C, *data):
    return SupportingHyperplaneLayer(C, gate, 0.5, solver=solver, gate_rank=8).solve(*data)


@given(seeds, costs, affine_gates, st.integers(8, 50))
def test_kkt_conditions_hold(device, solver, seed, C, gate, rows):
    data = make_data(device, rows=rows, seed=seed)
    solution = solve(solver, gate, C, *data)
    (x, y, d), alpha, h = map(numpy, data), numpy(solution.alpha), numpy(solution(*data[:2]))
    close(h, ((y @ y.T + 1) * gate_matrix(gate, x, x, 0.5)) @ (alpha * d) + solution.b.item(), 1e-7)
    close(alpha @ d / C, 0)
    assert (alpha >= 0).all() and (alpha <= C).all()
    assert (d * h >= 1 - 1e-7)[alpha < C].all() and (d * h <= 1 + 1e-7)[alpha > 0].all()


@given(seeds, costs, gates)
def test_row_order_only_moves_alpha(device, solver, seed, C, gate):
    x, y, d = make_data(device, seed=seed)
    order = np.random.default_rng(seed).permutation(len(x)).tolist()
    first, second = (
        solve(solver, gate, C, x, y, d),
        solve(solver, gate, C, x[order], y[order], d[order]),
    )
    close(second(x, y), first(x, y), 1e-6)
    close(second.alpha / C, first.alpha[order] / C, 1e-5)


@given(seeds, costs, gates)
def test_flipping_the_labels_flips_the_margins(device, solver, seed, C, gate):
    x, y, d = make_data(device, seed=seed)
    close(solve(solver, gate, C, x, y, -d)(x, y), -solve(solver, gate, C, x, y, d)(x, y), 1e-6)


@given(seeds, costs, gates, st.lists(st.floats(-6, 6), min_size=3, max_size=3))
def test_the_units_of_x_do_not_matter(device, solver, seed, C, gate, powers):
    x, y, d = make_data(device, seed=seed)
    scaled = x * 10 ** like(x, powers)
    close(
        solve(solver, gate, C, scaled, y, d)(scaled, y), solve(solver, gate, C, x, y, d)(x, y), 1e-6
    )


@given(seeds, costs, affine_gates, st.lists(st.integers(0, 2), min_size=1, max_size=4))
def test_duplicate_columns_do_not_matter(device, solver, seed, C, gate, columns):
    x, y, d = make_data(device, seed=seed)
    wide = torch.cat([x, x[:, columns]], 1)
    close(solve(solver, gate, C, wide, y, d)(wide, y), solve(solver, gate, C, x, y, d)(x, y), 1e-6)


@given(seeds, costs, gates)
def test_a_weight_is_a_number_of_copies(device, solver, seed, C, gate):
    x, y, d = make_data(device, seed=seed)
    copies = np.r_[1, 1, np.random.default_rng(seed).integers(0, 3, len(x) - 2)]
    rows = np.repeat(np.arange(len(x)), copies).tolist()
    weighted = solve(solver, gate, C, x, y, d, like(d, copies))
    close(weighted(x, y), solve(solver, gate, C, x[rows], y[rows], d[rows])(x, y), 1e-6)
