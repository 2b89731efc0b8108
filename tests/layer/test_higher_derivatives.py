"""Forward mode and second derivatives, by every route, against central differences."""

import math

import numpy as np
import pytest
import torch
from helpers import GATES, KERNELS, close, like, make_data, make_layer
from torch import func, nn
from torch.autograd import forward_ad, functional

from shm_torch import SupportingHyperplaneLayer

STEP = 1e-6


class Episode(nn.Module):
    """A loss on everything that a solve returns."""

    def __init__(self, layer, x, y, d):
        super().__init__()
        self.layer, self.d = layer, d
        weight = like(d, np.random.default_rng(2).uniform(0.5, 2, d.shape))
        self.x, self.y, self.weight = map(nn.Parameter, (x, y, weight))

    def forward(self):
        s = self.layer.solve(self.x, self.y, self.d, self.weight)
        parts = s(self.x.flip(-2), self.y), s.W, s.w0, s.b, s.alpha
        return sum((part + 0.3).sin().sum() for part in parts)


def as_function(episode):
    """The loss as a function of one step for each of x, y, the weights and the parameters, each in
    a random direction. Its whole Hessian is then small, and holds every mixed derivative."""
    rng = np.random.default_rng(0)
    start = {name: p.detach() for name, p in episode.named_parameters()}
    directions = {name: like(p, rng.normal(size=p.shape)) for name, p in start.items()}

    def loss(steps):
        moved = {n: start[n] + steps[i] * directions[n] for i, n in enumerate(start)}
        return func.functional_call(episode, moved, ())

    return loss, like(episode.d, np.zeros(len(start)))


def gradient(loss, at, create_graph=False):
    at = at if at.requires_grad else at.clone().requires_grad_()
    return torch.autograd.grad(loss(at), at, create_graph=create_graph)[0]


def difference(function, at, direction):
    return (function(at + STEP * direction) - function(at - STEP * direction)) / (2 * STEP)


def agree(actual, expected, route=""):
    assert expected.abs().max() > 1e-3
    assert (actual - expected).abs().max() < 1e-5 * expected.abs().max(), route


def forward_mode(function, at, direction):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(at, direction))).tangent


def twice(loss, at, v):
    at = at.clone().requires_grad_()
    return torch.autograd.grad(gradient(loss, at, True) @ v, at)[0]


def backward_twice(loss, at, v):
    at = at.clone().requires_grad_()
    (gradient(loss, at, True) @ v).backward()
    return at.grad


SLOPES = {
    "forward_ad": forward_mode,
    "forward_ad without grad": torch.no_grad()(forward_mode),
    "functional.jvp": lambda f, at, v: functional.jvp(f, at, v)[1],
    "func.jvp": lambda f, at, v: func.jvp(f, (at,), (v,))[1],
    "func.grad": lambda f, at, v: func.grad(f)(at) @ v,
    "func.jacrev": lambda f, at, v: func.jacrev(f)(at) @ v,
    "func.jacfwd": lambda f, at, v: func.jacfwd(f)(at) @ v,
}
CURVATURES = {
    "grad twice": twice,
    "backward twice": backward_twice,
    "vhp": lambda f, at, v: functional.vhp(f, at, v)[1],
    "hvp": lambda f, at, v: functional.hvp(f, at, v)[1],
    "hessian": lambda f, at, v: functional.hessian(f, at) @ v,
    "forward_ad of grad": lambda f, at, v: forward_mode(lambda t: gradient(f, t), at, v),
    "grad of forward_ad": lambda f, at, v: gradient(lambda t: forward_mode(f, t, v), at),
    "func.grad twice": lambda f, at, v: func.grad(lambda t: func.grad(f)(t) @ v)(at),
    "grad of func.grad": lambda f, at, v: gradient(lambda t: func.grad(f)(t) @ v, at),
    "func.jvp of func.grad": lambda f, at, v: func.jvp(func.grad(f), (at,), (v,))[1],
    "func.hessian": lambda f, at, v: func.hessian(f)(at) @ v,
    "func.jacrev twice": lambda f, at, v: func.jacrev(func.jacrev(f))(at) @ v,
    "func.jacrev of jacfwd": lambda f, at, v: func.jacrev(func.jacfwd(f))(at) @ v,
}


def check(layer, x, y, d, slopes=("forward_ad",), curvatures=("hvp", "func.jvp of func.grad")):
    loss, at = as_function(Episode(layer, x, y, d))
    v = like(at, np.random.default_rng(1).uniform(0.5, 1, len(at)))
    slope, curvature = difference(loss, at, v), difference(lambda t: gradient(loss, t), at, v)
    for name in slopes:
        agree(SLOPES[name](loss, at, v), slope, name)
    for name in curvatures:
        agree(CURVATURES[name](loss, at, v), curvature, name)


def learning(device, gate="linear", kernel="linear", **options):
    values = {"C": 2.0, "gate_strength": 0.5, "gamma": 0.3}
    unused = {"gate_strength": gate == "paper", "gamma": kernel not in ("rbf", "poly")}
    for name, value in values.items():
        if not unused.get(name):
            options.setdefault(name, nn.Parameter(torch.tensor(value, device=device).double()))
    return make_layer(device, gate, kernel, **{"gate_rank": 5} | options)


def test_every_route():
    check(learning("cpu"), *make_data("cpu", 2, rows=16), SLOPES, CURVATURES)


@pytest.mark.slow
@pytest.mark.parametrize(("outputs", "kernel"), [(2, "linear"), (20, "linear"), (2, "rbf")])
def test_every_route_through_every_form(solver, outputs, kernel):
    layer = learning("cpu", kernel=kernel, solver=solver)
    check(layer, *make_data("cpu", 2, rows=16, outputs=outputs), SLOPES, CURVATURES)


PAIRS = list(zip(GATES, KERNELS[::-1], strict=True))


@pytest.mark.parametrize(
    ("gate", "kernel"),
    [
        pytest.param(gate, kernel, marks=[] if (gate, kernel) in PAIRS else pytest.mark.slow)
        for gate in GATES
        for kernel in KERNELS
    ],
)
def test_gates_kernels_and_their_parameters(solver, gate, kernel):
    check(learning("cpu", gate, kernel, solver=solver), *make_data("cpu", 2, rows=20))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({"rows": 30, "inputs": 8}, {}),  # a capped gate
        ({"rows": 12, "inputs": 25}, {}),  # from the rows' Gram matrix
        ({"rows": 6, "inputs": 5}, {}),  # capped by the number of rows
        ({"rows": 8, "inputs": 12}, {"gate": "paper"}),
        ({"rows": 10, "outputs": 30}, {}),  # solved in the rows
        ({"rows": 20}, {"gate_strength": 0.0, "fit_bias": False}),
        ({"rows": 20}, {"kernel": "rbf", "kernel_rank": 8}),
        ({"rows": 8, "outputs": 6}, {"C": math.inf}),
        ({"rows": 20}, {"max_memory": 4e4}),  # in parts
    ],
)
def test_shapes_and_options(shape, options):
    check(learning("cpu", **options), *make_data("cpu", 2, **shape))


def test_no_free_row():
    x, y, d = make_data("cpu", 2, rows=12)
    d, layer = like(d, [[1, -1] * 6] * 2), SupportingHyperplaneLayer(0.01, gate_strength=0.5)
    close(layer.solve(x, y, d).alpha, 0.01, 1e-15)

    def loss(steps):
        moved = x + steps[0] * x.flip(1), y + steps[1] * y.flip(1)
        return layer.solve(*moved, d)(x, y).exp().sum()

    at, v = like(d, [0, 0]), like(d, [1, 0.7])
    agree(forward_mode(loss, at, v), difference(loss, at, v))
    agree(twice(loss, at, v), difference(lambda t: gradient(loss, t), at, v))


@pytest.mark.parametrize("gate", ["paper", "linear"])
@pytest.mark.parametrize("kind", ["white", "deficient"])
def test_repeated_eigenvalues_and_deficient_rank(gate, kind):
    x, y, d = make_data("cpu", rows=24)
    white = torch.linalg.qr(x - x.mean(0)).Q
    x = white if kind == "white" else torch.cat([x, x[:, :1] + x[:, 1:2]], 1)
    layer, direction = SupportingHyperplaneLayer(1.0, gate, 0.5), x.flip(0).sin()

    def loss(step):
        return layer.solve(x + step * direction, y, d)(x + 0.1, y).sin().sum()

    at, v = like(d, [0]), like(d, [1])
    agree(twice(loss, at, v), difference(lambda t: gradient(loss, t), at, v))


def test_third_derivatives_are_right_in_y_and_refused_in_x():
    x, y, d = make_data("cpu", rows=16)
    layer, at, v = SupportingHyperplaneLayer(gate_strength=0.5), like(d, [0]), like(d, [1])

    def slope_in_y(t):
        return gradient(lambda t: layer.solve(x, y + t * y.flip(0), d).W.sin().sum(), t, True)[0]

    def slope_in_x(t):
        return gradient(lambda t: layer.solve(x + t * x.flip(0), y, d).W.sin().sum(), t, True)[0]

    agree(twice(slope_in_y, at, v), difference(lambda t: gradient(slope_in_y, t), at, v))
    for route in ("grad twice", "forward_ad of grad"):
        with pytest.raises(RuntimeError, match="no third"):
            CURVATURES[route](slope_in_x, at, v)


def test_the_other_routes_are_refused():
    x, y, d = make_data("cpu", 2, rows=12)
    layer = SupportingHyperplaneLayer()
    with pytest.raises(RuntimeError, match=r"torch\.func\.hessian"):
        func.jacfwd(func.jacfwd(lambda t: layer.solve(x, t * y, d).W.sum()))(like(d, 1.0))
    with pytest.raises(RuntimeError, match=r"torch\.func\.jacrev"):
        functional.jacobian(lambda y: layer.solve(x, y, d).b, y, vectorize=True)
    with pytest.raises(RuntimeError, match="leading dimensions"):
        func.vmap(lambda *task: layer.solve(*task).b)(x, y, d)


@pytest.mark.parametrize(("gate", "kernel"), list(zip(GATES, KERNELS, strict=True)))
def test_vmap_over_a_fitted_layer(gate, kernel):
    x, y, d = make_data("cpu", 3, rows=12)
    layer = make_layer("cpu", gate, kernel).fit(x[0], y[0], d[0])
    close(
        func.vmap(layer)(x, y),
        torch.stack([layer(*rows) for rows in zip(x, y, strict=True)]),
    )
    losses = [layer.primal_loss(*rows) for rows in zip(x, y, d, strict=True)]
    close(func.vmap(layer.primal_loss)(x, y, d), torch.stack(losses))

    def margin(W, x, y):
        return func.functional_call(layer, {"W": W}, (x[None], y[None]))[0]

    each = func.vmap(func.grad(margin), (None, 0, 0))(layer.W.detach(), x[1], y[1])
    close(each[5], torch.autograd.grad(layer(x[1], y[1])[5], layer.W)[0])
