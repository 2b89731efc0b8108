"""A primal-dual check in NumPy's extended precision, written from docs/method.md alone."""

import math
from typing import NamedTuple

import numpy as np
from problems import Case
from scipy.optimize import linprog

GAP = 1e-5  # the relative duality gap that is accepted
MARGIN = 1e-6  # the rounding that a margin may carry


class Fit(NamedTuple):
    """What the library returned for one problem."""

    alpha: np.ndarray
    margins: np.ndarray
    b: np.ndarray
    W: np.ndarray
    w0: np.ndarray
    gate: np.ndarray | None  # for the RBF gate
    normal: np.ndarray | None  # these two for the paper's gate, under the linear kernel
    offset: np.ndarray | None


def gate(case: Case, fit: Fit) -> np.ndarray:
    """Rows g_i with G = gg'. The RBF gate's landmarks are the library's own choice."""
    if case.options["gate"] == "rbf":
        return fit.gate
    share = case.weight / case.weight.sum()
    shifted = case.x - case.x[share.argmax()]
    centred = shifted - share @ shifted
    mean, spread = share @ case.x, np.sqrt(share @ centred**2)
    varies = spread > 16 * np.finfo(float).eps * np.abs(mean)
    unit = np.where(varies, spread, np.where(mean == 0, 1, mean))
    z = centred / unit * varies
    if case.options["gate"] == "paper":
        length = np.linalg.norm(mean / unit)
        along = mean / unit / length
        z += np.outer((z @ along + length) / np.hypot(1, length) - z @ along, along)
    _, singular, axes = np.linalg.svd(z * np.sqrt(share)[:, None], full_matrices=False)
    kept = singular**2 > 1e-9 * singular[0] ** 2
    if case.options["gate"] == "paper":
        return z @ axes[kept].T / singular[kept] / np.sqrt(case.weight.sum())
    kept[len(z) // 2 :] = False
    u = z @ axes[kept].T / singular[kept]
    return np.column_stack([np.ones(len(z)), case.options["gate_strength"] * u])


def lifted(case: Case, g: np.ndarray) -> np.ndarray:
    phi = np.column_stack([case.y, np.ones(len(g))])
    return (g[:, :, None] * phi[:, None]).reshape(len(g), -1)


def is_right(case: Case, fit: Fit) -> bool:
    """Whether the returned margins and alpha bracket the same optimal value."""
    alpha, h, b = (np.asarray(a, np.longdouble) for a in (fit.alpha, fit.margins, fit.b))
    g, beta = gate(case, fit).astype(np.longdouble), alpha * case.d
    upper = case.options["C"] * case.weight
    balance = abs(beta.sum()) if case.options["fit_bias"] else 0
    if (alpha < 0).any() or (alpha > upper * (1 + 1e-12)).any() or balance > GAP * alpha.sum():
        return False

    if case.options["kernel"] == "linear":
        quadratic = np.square(beta @ lifted(case, g)).sum()
        if case.options["gate"] == "paper":
            penalty = case.weight @ (np.square(fit.normal).sum(1) + np.square(fit.offset - b))
        else:
            penalty = np.square(fit.W).sum() + np.square(fit.w0).sum()
    else:
        differences = case.y.astype(np.longdouble)[:, None] - case.y
        kernel = np.exp(-case.options["gamma"] * np.square(differences).sum(2))
        expansion = ((kernel + 1) * (g @ g.T)) @ beta
        quadratic = penalty = beta @ expansion
        if case.weight @ np.square(expansion + b - h) > 1e-6 * (case.weight @ (1 + h**2)):
            return False
    dual = alpha.sum() - quadratic / 2

    shortfall = 1 - case.d * h
    if math.isinf(case.options["C"]):
        return bool(shortfall.max() <= MARGIN and abs(penalty / 2 - dual) <= GAP * dual)
    low, high = (penalty / 2 + upper @ np.maximum(shortfall + e, 0) for e in (-MARGIN, MARGIN))
    return bool(low <= dual * (1 + GAP) and high >= dual * (1 - GAP))


def has_solution(case: Case, fit: Fit) -> bool:
    """A soft margin always has one. For a hard margin, ask a linear program."""
    if not math.isinf(case.options["C"]):
        return True
    features = lifted(case, gate(case, fit))
    features /= np.abs(features).max(0).clip(1e-300)
    if case.options["fit_bias"]:
        features = np.column_stack([features, np.ones(len(features))])
    rows, columns = features.shape
    found = linprog(
        np.zeros(columns), -case.d[:, None] * features, -np.ones(rows), bounds=(None, None)
    )
    return bool(found.status == 0)
