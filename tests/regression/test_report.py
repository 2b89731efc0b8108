"""The report's figures, and the warnings of doubtful models."""

import warnings

import numpy as np
import pandas as pd
import pytest
from regressors import error_of, experts, peers, rmse, tensors
from sklearn.datasets import make_friedman1
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.metrics import mean_absolute_error, mean_squared_error
from sklearn.model_selection import cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from shm_torch import SHMRegressionHead


def warned(x, predictions, targets):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        head = SHMRegressionHead().fit(
            x, predictions, targets, models="abcd"[: predictions.shape[1]]
        )
    messages = [str(warning.message) for warning in caught]
    assert set(messages) <= set(head.report().notes)
    return messages


@pytest.mark.parametrize("count", [None, 3])
def test_the_figures_are_scikit_learns(count):
    x, predictions, targets = experts(1000, count)
    predictions, targets, weight = 50 * predictions + 9, 50 * targets + 9, 1 + x[:, 1].abs()
    head = SHMRegressionHead().fit(x, predictions, targets, weight, models=["a", "b"])
    table = pd.DataFrame(head.report()).set_index("name")
    for name, values in [("a", predictions[:, 0]), ("mean", predictions.mean(1))]:
        expected = mean_squared_error(targets, values, sample_weight=weight) ** 0.5
        assert table.loc[name, "RMSE"] == pytest.approx(expected)
    new_error = error_of(
        head, *(new := experts(3000, count, 1))[:1], 50 * new[1] + 9, 50 * new[2] + 9
    )
    assert table.loc["stack", "RMSE"] == pytest.approx(new_error, rel=0.1)
    assert table["share"].sum() == pytest.approx(1) and "x" in table.loc["a", "gated by"]


@pytest.mark.parametrize("rows, models", [(60, 3), (200, 100)])
def test_the_reports_lead_over_the_mean_is_what_new_rows_show(rows, models):
    errors, stated, found = np.linspace(0.5, 1.5, models), [], []
    for seed in range(12):
        head = SHMRegressionHead().fit(None, *peers(rows, seed, errors)[1:])
        _, new, truth = peers(2000, 99, errors)
        *_, mean, stack = head.report()["RMSE"]
        stated.append(stack / mean)
        found.append(error_of(head, None, new, truth) / rmse(new.mean(1), truth))
    assert np.mean(stated) == pytest.approx(np.mean(found), abs=0.025)


def test_mae_and_bias_are_scikit_learns():
    x, predictions, targets = peers(300)
    predictions[:, 0] += 0.4
    head = SHMRegressionHead(loss="absolute")
    held_out = head.fit_held_out(x, predictions, targets)
    table = pd.DataFrame(head.report()).set_index("name")
    median = predictions.quantile(0.5, 1)
    for name, values in [("y0", predictions[:, 0]), ("median", median), ("stack", held_out)]:
        assert table.loc[name, "MAE"] == pytest.approx(mean_absolute_error(targets, values))
        assert table.loc[name, "bias"] == pytest.approx((values - targets).mean().item())


def test_shares_and_candidates_follow_what_helps():
    head = SHMRegressionHead().fit(*peers(2000, errors=(0.2, 0.4, 0.9)))
    first, second, third, *_ = head.report()["share"]
    assert first > 0.6 > second > third and set(head.report()["gated by"][:3]) == {"nothing"}
    table = pd.DataFrame(SHMRegressionHead().fit(*experts(1000)).cv_results)
    losses = table.groupby(["param_gate", table["param_gate_strength"] > 0])["mean_test_rmse"].min()
    assert losses["rbf", True] < 0.9 * losses["linear", False]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda values: values.roll(1),
        lambda values: (values - 100) / 10,
        lambda values: 0 * values + 100,
    ],
    ids=["other rows", "other units", "constant"],
)
def test_a_model_no_better_than_a_constant_is_named(spoil):
    x, predictions, targets = peers(500)
    predictions, targets = 100 + 10 * predictions, 100 + 10 * targets
    predictions[:, 1] = spoil(predictions[:, 1])
    (message,) = warned(x, predictions, targets)
    assert "'b' does little or no better than chance" in message


def test_targets_in_another_order_are_noticed():
    x, predictions, targets = peers(1000)
    assert len(warned(x, predictions, targets.roll(1))) == 3


@pytest.mark.parametrize("model", [DecisionTreeRegressor(), RandomForestRegressor(30)])
def test_a_model_that_trained_on_the_rows_is_named(model):
    x, targets = make_friedman1(400, noise=2, random_state=0)
    model.set_params(random_state=0)
    others = [cross_val_predict(each, x, targets) for each in (Ridge(), KNeighborsRegressor())]
    seen, unseen = model.fit(x, targets).predict(x), cross_val_predict(model, x, targets, cv=3)
    (message,) = warned(*tensors(x, np.stack([seen, *others], 1), targets))
    assert "'a' seems to have trained" in message
    assert not warned(*tensors(x, np.stack([unseen, *others], 1), targets))


def test_specialists_and_a_far_better_model_raise_no_doubt():
    rng = np.random.default_rng(0)
    x, targets = rng.uniform(0, 4, (1000, 1)), rng.normal(size=1000)
    noise = rng.normal(size=(1000, 4))
    specialists = np.where(x // 1 == np.arange(4), targets[:, None] + 0.2 * noise, 2 * noise)
    assert not warned(*tensors(x, specialists, targets))
    assert not warned(*tensors(x, targets[:, None] + noise * [0.02, 0.5, 0.5, 0.7], targets))
