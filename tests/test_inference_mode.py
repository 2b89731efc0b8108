"""Whatever is done to a module under `torch.inference_mode()`, it works there and afterwards."""

import copy
import pickle

import pytest
import torch
from helpers import close, make_data, make_layer

from shm_torch import SHMEnsemble, SHMHead, SupportingHyperplaneLayer

X, Y, SIGNS = make_data("cpu")
LABELS = (SIGNS > 0).long()


def first(y):
    return y[:, 0]


def second(y):
    return y[:, 1]


def small_head():
    return SHMHead(1.0, "linear", 0.1, cv=2)


BUILDERS = {
    "head": small_head,
    "layer": SupportingHyperplaneLayer,
    "auto ensemble": lambda: SHMEnsemble([first, second], small_head()),
    "plain ensemble": lambda: SHMEnsemble([first, second]),
}


def inputs(module, y=Y):
    return (y,) if isinstance(module, SHMEnsemble) else (X, y)


def fit(module):
    return module.fit(*inputs(module), LABELS)


def load(module, source, assign=False):
    module.load_state_dict(copy.deepcopy(source.state_dict()), assign=assign)
    return module


# Each takes the builder, and modules that were made outside the mode: one fitted and one not.
ROUTES = {
    "built and fitted": lambda build, fitted, unfitted: fit(build()),
    "fitted": lambda build, fitted, unfitted: fit(unfitted),
    "built and loaded": lambda build, fitted, unfitted: load(build(), fitted),
    "assigned": lambda build, fitted, unfitted: load(unfitted, fitted, assign=True),
    "emptied and loaded": lambda build, fitted, unfitted: load(load(fit(build()), build()), fitted),
    "copied": lambda build, fitted, unfitted: copy.deepcopy(fitted),
    "copied and loaded": lambda build, fitted, unfitted: load(copy.deepcopy(unfitted), fitted),
    "unpickled": lambda build, fitted, unfitted: pickle.loads(pickle.dumps(fitted)),
    "cast": lambda build, fitted, unfitted: copy.deepcopy(fitted).half().double(),
    "moved": lambda build, fitted, unfitted: load(unfitted.to_empty(device="cpu"), fitted),
}


@pytest.fixture(scope="module", params=BUILDERS)
def built(request):
    return BUILDERS[request.param], fit(BUILDERS[request.param]())


def gradients(module):
    y = Y.clone().requires_grad_()
    return torch.autograd.grad(module(*inputs(module, y)).square().sum(), [y, *module.parameters()])


@pytest.mark.parametrize("route", ROUTES)
def test_it_predicts_there_and_trains_afterwards(built, route):
    (build, fitted), unfitted = built, built[0]()
    expected = fitted(*inputs(fitted))
    with torch.inference_mode():
        module = ROUTES[route](build, fitted, unfitted)
        close(module(*inputs(module)), expected, 1e-12)
    for found, wanted in zip(gradients(module), gradients(fitted), strict=True):
        close(found, wanted, 1e-9)
    module(*inputs(module)).square().sum().backward()
    torch.optim.SGD(module.parameters(), 0.01).step()
    assert not torch.allclose(module(*inputs(module)), expected)
    close(load(module, fitted)(*inputs(module)), expected, 0)


def test_what_is_built_there_can_be_fitted_afterwards(built):
    build, fitted = built
    with torch.inference_mode():
        module = build()
    close(gradients(fit(module))[0], gradients(fitted)[0], 1e-9)


def test_a_cast_there_leaves_a_gate_module_trainable():
    layer = make_layer("cpu", "module").fit(X, Y, SIGNS)
    expected = gradients(layer)
    with torch.inference_mode():
        layer.float().double()
    for found, wanted in zip(gradients(layer), expected, strict=True):
        close(found, wanted, 1e-3)
