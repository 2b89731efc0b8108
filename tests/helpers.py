"""Seeded data, and reference answers that share no code with the library."""

import copy
import io
import os
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load, save
from torch import nn

from shm_torch import SupportingHyperplaneLayer

ROOT = Path(__file__).parents[1]
GATES = ["paper", "linear", "rbf", "module"]
KERNELS = ["linear", "rbf", "poly", "module"]


def make_data(device, *tasks, rows=40, inputs=3, outputs=2, seed=0):
    """Inseparable float64 tasks, with both classes among their first two rows."""
    rng = np.random.default_rng(seed)
    x, d = rng.normal(size=(*tasks, rows, inputs)), rng.choice([-1.0, 1.0], (*tasks, rows))
    d[..., :2] = [1, -1]
    y = d[..., None] * (x[..., :1] > -0.5) + rng.normal(size=(*tasks, rows, outputs))
    return tuple(torch.tensor(a, device=device) for a in (x, y, d))


def like(reference, values):
    return torch.tensor(values, dtype=reference.dtype, device=reference.device)


def numpy(tensor):
    return tensor.detach().cpu().numpy()


def close(actual, expected, tolerance=1e-8):
    actual, expected = (numpy(a) if torch.is_tensor(a) else a for a in (actual, expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def network(device, *widths, dtype=torch.float64, seed=0):
    """A seeded tanh network."""
    rng, layers = np.random.default_rng(seed), []
    for fan_in, fan_out in pairwise(widths):
        layers += [nn.Linear(fan_in, fan_out, device=device, dtype=dtype), nn.Tanh()]
    for parameter in nn.Sequential(*layers).parameters():
        parameter.data = like(parameter, rng.normal(size=parameter.shape) * 0.7)
    return nn.Sequential(*layers)


class CauchyKernel(nn.Module):
    def __init__(self, device, dtype=torch.float64):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(0.7, device=device, dtype=dtype))

    def forward(self, a, b):
        return 1 / (1 + self.scale * (a.unsqueeze(-2) - b.unsqueeze(-3)).square().sum(-1))


def make_layer(device, gate="linear", kernel="linear", seed=0, **options):
    gate = network(device, 3, 4, seed=seed) if gate == "module" else gate
    kernel = CauchyKernel(device) if kernel == "module" else kernel
    return SupportingHyperplaneLayer(gate=gate, kernel=kernel, **options)


def gate_matrix(gate, query, x, strength=0.1):
    """G between `query` and the training rows `x`, from its definition."""
    if gate == "paper":
        return query @ np.linalg.pinv(x.T @ x, rcond=1e-12) @ x.T
    mean = x.mean(0)
    precision = np.linalg.pinv(np.cov(x.T, bias=True), rcond=1e-12)
    return 1 + strength**2 * (query - mean) @ precision @ (x - mean).T


def run_python(*arguments, cwd=ROOT, timeout=170, env=None):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def writable(state):
    """The stand-in GPU's tensors have no memory of their own to write."""
    state = copy.copy(state)
    state.update({key: t.cpu() for key, t in state.items() if type(t) is not torch.Tensor})
    return state


def through_torch(state):
    file = io.BytesIO()
    torch.save(writable(state), file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def through_safetensors(state):
    with torch.device("cpu"):  # safetensors makes its tensors on the default device
        return load(save(writable(state)))
