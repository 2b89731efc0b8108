"""Seeded problems, each with a few traits that are known to trip up QP solvers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

TRAITS = [
    "duplicate rows",
    "contradictory rows",
    "identical models",
    "constant models",
    "hard 0/1 outputs",
    "collinear x",
    "x offset by 1e8",
    "m > N",
    "N = 2",
    "weights over 12 orders",
    "float32",
]
RARE = "one positive in 10,000"


@dataclass
class Case:
    traits: list[str]
    options: dict[str, Any]
    x: np.ndarray
    y: np.ndarray
    d: np.ndarray
    weight: np.ndarray


def make_cases(seed: int, count: int) -> list[Case]:
    """Problems that differ only in their data and C, and so can be solved as one batch."""
    rng = np.random.default_rng(seed)
    shape = traits, rows, _, _ = draw_shape(rng, seed)
    data = draw_data(rng, *shape)
    options = draw_options(rng, rows)
    cases = [Case(traits, options, *data)]
    while len(cases) < count:
        C = options["C"] if math.isinf(options["C"]) else draw_cost(rng)
        cases.append(Case(traits, options | {"C": C}, *draw_data(rng, *shape)))
    return cases


def draw_shape(rng: Generator, seed: int) -> tuple[list[str], int, int, int]:
    """The traits, N, m and Z."""
    traits = [str(t) for t in rng.choice(TRAITS, rng.integers(1, 4), replace=False)]
    rows, inputs, outputs = (
        int(rng.integers(4, 81)),
        int(rng.integers(1, 7)),
        int(rng.integers(1, 5)),
    )
    if seed % 50 == 49:
        traits, rows = [t for t in traits if t not in ("m > N", "N = 2")] + [RARE], 10_000
    elif seed % 50 == 24:
        rows = 3000  # tall enough for a working set
    if "m > N" in traits:
        rows = int(rng.integers(3, 16))
        inputs = int(rng.integers(rows + 1, 31))
    if "N = 2" in traits:
        rows = 2
    return traits, rows, inputs, outputs


def draw_data(
    rng: Generator, traits: list[str], rows: int, inputs: int, outputs: int
) -> tuple[np.ndarray, ...]:
    x = rng.normal(size=(rows, inputs))
    d = rng.choice([-1.0, 1.0], rows)
    y = d[:, None] * rng.uniform(0, 2) + rng.normal(size=(rows, outputs))
    half = rows // 2
    if "duplicate rows" in traits:
        x[half : 2 * half], y[half : 2 * half], d[half : 2 * half] = x[:half], y[:half], d[:half]
    if "contradictory rows" in traits:
        count = int(rng.integers(1, half + 1))
        x[-count:], y[-count:], d[-count:] = x[:count], y[:count], -d[:count]
    if RARE in traits:
        d[:] = -1
    if len(set(d)) == 1:
        d[0] = -d[0]
    if "identical models" in traits:
        y[:] = y[:, :1]
    if "constant models" in traits:
        y[:, : rng.integers(1, outputs + 1)] = rng.choice([0.0, 0.7])
    if "hard 0/1 outputs" in traits:
        y = (y > 0).astype(float)
    if "collinear x" in traits:
        x = np.column_stack([x, x @ rng.normal(size=inputs), x[:, 0]])
    if "x offset by 1e8" in traits:
        x += 1e8
    weight = 10 ** rng.uniform(-6, 6, rows) if "weights over 12 orders" in traits else np.ones(rows)
    if "float32" in traits:
        x, y, weight = (a.astype(np.float32).astype(float) for a in (x, y, weight))
    return x, y, d, weight


def draw_cost(rng: Generator) -> float:
    return float(10 ** rng.uniform(-6, 6))


def draw_options(rng: Generator, rows: int) -> dict[str, Any]:
    hard = rng.random() < 0.08
    return {
        "C": math.inf if hard else draw_cost(rng),
        "gate": str(rng.choice(["linear", "paper", "rbf"], p=[0.5, 0.3, 0.2])),
        "gate_strength": float(rng.choice([0, 0.1, 1], p=[0.1, 0.5, 0.4])),
        "kernel": "rbf" if rows < 100 and not hard and rng.random() < 0.2 else "linear",
        "gamma": 0.5,
        "fit_bias": bool(rng.random() < 0.85),
    }
