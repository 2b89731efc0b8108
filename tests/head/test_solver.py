"""The losses against finite differences, and the solver against SciPy and scikit-learn."""

import numpy as np
import pytest
import torch
from helpers import close
from scipy.optimize import minimize, nnls
from scipy.special import logsumexp
from sklearn.linear_model import QuantileRegressor

from shm_torch.head.linear import losses
from shm_torch.head.linear.designs import SharedWeights
from shm_torch.head.linear.solver import LinearModel, minimise

LOSSES = [
    losses.Logistic(),
    losses.Softmax(),
    losses.LogScale(),
    losses.Pinball((0.1, 0.5, 0.8)),
    *losses.NUMBER_LOSSES.values(),
]


@pytest.mark.parametrize("loss", LOSSES, ids=lambda loss: type(loss).__name__)
def test_derivatives_agree_with_finite_differences(loss):
    values, move, logits = torch.tensor(np.random.default_rng(0).normal(size=(3, 3, 20)))
    targets, step = logits.softmax(0), 1e-6 * move
    slope, curvature = loss.derivatives(values, targets)
    rise = loss.value(values + step, targets) - loss.value(values - step, targets)
    close(rise.sum(0) / 2e-6, (slope * move).sum(0), 1e-7)
    bend = loss.derivatives(values + step, targets)[0] - loss.derivatives(values - step, targets)[0]
    close(bend / 2e-6, loss.hessian_times(curvature, move), 1e-6)


def solved(columns, loss, targets, weight, precision, prior, bounded):
    columns, targets, weight, precision, prior, bounded = map(
        torch.tensor, (columns, targets, weight, precision, prior, bounded)
    )
    rows = targets, weight[None, None], torch.zeros_like(targets)
    found = minimise(LinearModel(SharedWeights(columns, bounded), loss, *rows, precision, prior))
    assert found.converged
    return found.coefficients[0]


@pytest.mark.parametrize("exclusive", [True, False])
def test_a_blend_is_the_bounded_optimum(exclusive):
    rng = np.random.default_rng(0)
    targets, weight = np.eye(3)[rng.integers(0, 3, 80)].T, rng.uniform(0.5, 2, 80)
    margins = np.array([1, -1, 0.5, 0, -1])[:, None, None] * targets + rng.normal(size=(5, 3, 80))
    prior, precision, bounded = np.full(5, 0.3), np.arange(1.0, 6), np.arange(5) < 4

    def objective(u):
        z = np.tensordot(u, margins, 1)
        total = logsumexp(z, 0) if exclusive else np.logaddexp(0, z).sum(0)
        return weight @ (total - (targets * z).sum(0)) + precision @ (u - prior) ** 2 / 2

    bounds = [(0 if each else None, None) for each in bounded]
    loss = losses.Softmax() if exclusive else losses.Logistic()
    found = solved(margins, loss, targets, weight, precision, prior, bounded)
    close(found, minimize(objective, prior, bounds=bounds, tol=1e-14).x, 1e-5)
    assert found[1] == 0 and found[4] < 0


def test_hundreds_of_alike_columns_give_non_negative_least_squares():
    rng = np.random.default_rng(0)
    targets = rng.normal(size=(1, 500))
    columns = targets + rng.normal(size=(1, 500)) + rng.normal(size=(200, 1, 500))
    rest = np.ones(500), np.full(200, 1e-9), np.zeros(200), np.full(200, True)
    found = solved(columns, losses.Squared(), targets, *rest)
    close(found, nnls(columns[:, 0].T, targets[0])[0], 1e-7)


def test_the_pinball_loss_gives_quantile_regression():
    rng = np.random.default_rng(0)
    columns = np.vstack([np.ones(2000), rng.normal(size=(2, 2000))])
    targets = [500, 2, -1] @ columns + rng.exponential(size=2000)
    rest = np.ones(2000), np.full(3, 1e-9), np.zeros(3), np.full(3, False)
    found = solved(columns[:, None], losses.Pinball((0.8,)), targets[None], *rest)
    peer = QuantileRegressor(quantile=0.8, alpha=0, fit_intercept=False).fit(columns.T, targets)
    close(found, peer.coef_, 0.02)  # the corner is rounded
