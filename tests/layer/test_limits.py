"""Memory, threads, and being a quiet guest in the caller's process."""

import random
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import close, make_data, make_layer, numpy, run_python

from shm_torch import SHMClassifier, SHMEnsemble, SupportingHyperplaneLayer


def test_work_that_is_too_large_is_refused_and_the_limit_can_be_raised(device):
    data = make_data(device, rows=300)
    with pytest.raises(MemoryError, match=r"300 rows needs about.*raise max_memory"):
        SupportingHyperplaneLayer(max_memory=1e5).solve(*data)
    assert SupportingHyperplaneLayer(max_memory=1e7).solve(*data).converged


UNDER_A_CAP = """
import resource, torch
from shm_torch import SupportingHyperplaneLayer as Layer

torch.set_num_threads(1)
def data(*shape, inputs=10, outputs=4):
    d = 2.0 * torch.randint(2, shape) - 1
    return torch.randn(*shape, inputs), d[..., None] + torch.randn(*shape, outputs), d

tall, wide, many = data(100_000), data(8000, inputs=40, outputs=2000), data(6000, 64)
Layer().solve(*data(2000))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))

exact = Layer(kernel="rbf", kernel_rank=10**5)
for layer, work in [(Layer(solver="qpth"), tall), (Layer(), wide), (exact, tall)]:
    try:
        layer.solve(*work)
    except MemoryError as error:
        print(error)
print(bool(Layer().solve(*tall).converged))
print(bool(Layer(max_memory=2**27).solve(*many).converged.all()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS and /proc")
def test_under_a_memory_cap():
    qpth, wide, kernel, *solved = run_python("-c", UNDER_A_CAP).stdout.splitlines()
    assert "100,000 rows needs about" in qpth and "GiB" in qpth and "solver='lowrank'" in qpth
    assert "lifted dimension is 66,033" in wide and "kernel_rank" in kernel
    assert solved == ["True", "True"]


@pytest.mark.real_device
@pytest.mark.parametrize("kernel", ["linear", "module"])
def test_threads(device, solver, kernel):
    layer = make_layer(device, kernel=kernel, solver=solver).float()

    def work(seed):
        x, y, d = make_data(device, 1 + seed % 3, rows=10 + seed, seed=seed)
        margins = layer.solve(x, y.requires_grad_(), d)(x, y)
        return torch.cat([margins[..., None], *torch.autograd.grad(margins.square().sum(), y)], -1)

    with ThreadPoolExecutor(4) as pool:
        for seed, found in enumerate(list(pool.map(work, range(16)))):
            close(found, work(seed))
    assert all(type(p) is torch.nn.Parameter for p in layer.parameters())


def test_no_output_no_global_changes_and_no_modified_inputs(solver, capfd):
    def global_state():
        seeds = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            np.random.get_state()[2],
        )
        return (
            seeds,
            random.getstate(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
        )

    x, y, d = make_data("cpu")
    inputs = x, y, d, 1 + x[:, 0].abs(), torch.cat([y, x], 1)
    copies, before = [t.clone() for t in inputs], global_state()
    for gate, kernel in [("paper", "linear"), ("rbf", "rbf")]:
        layer = SupportingHyperplaneLayer(gate=gate, kernel=kernel, solver=solver).fit(*inputs[:4])
        layer(x, y).sum().backward()
    SHMEnsemble([lambda x: x[:, 0]]).fit(x, d)(x)
    SHMClassifier(2, class_weight="balanced", random_state=None).fit(
        *map(numpy, (inputs[4], d, inputs[3]))
    )
    assert global_state() == before and capfd.readouterr() == ("", "")
    assert all(map(torch.equal, inputs, copies))

    expected = layer(x, y)
    y.zero_()  # nor does a fit hold on to them
    close(layer(x, copies[1]), expected, 0)


def test_the_torch_side_imports_no_heavy_package():
    code = """
import sys, torch, shm_torch
x = torch.randn(30, 2)
shm_torch.SHMEnsemble([lambda x: x[:, 0]]).fit(x, x[:, 0] > x[:, 0].median())(x)
heavy = {"cvxpy", "matplotlib", "pandas", "qpth", "scipy", "sklearn", "torch._dynamo"}
print(sorted(heavy & set(sys.modules)))
"""
    assert run_python("-c", code).stdout.strip() == "[]"


@pytest.mark.parametrize("backward", [False, True])
def test_ctrl_c_gets_through_every_factorisation_of_qpth(backward, monkeypatch):
    pytest.importorskip("qpth")
    x, y, d = make_data("cpu", rows=8)
    layer, factor, countdown = SupportingHyperplaneLayer(solver="qpth"), torch.linalg.lu_factor, [0]

    def interrupting(*arguments, **options):
        countdown[0] -= 1
        if countdown[0] == 0:
            signal.raise_signal(signal.SIGINT)
        return factor(*arguments, **options)

    def work(interrupt_at):
        countdown[0] = 0 if backward else interrupt_at
        b = layer.solve(x, y.requires_grad_(), d).b
        if backward:
            countdown[0] = interrupt_at
            b.backward()

    monkeypatch.setattr(torch.linalg, "lu_factor", interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        work(0)
        for call in range(1, min(7, 1 - countdown[0])):
            with pytest.raises(KeyboardInterrupt):
                work(call)
        assert call > 3 and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
