"""Totals, absurd rows, units, signs, and values that are really held out."""

import warnings

import numpy as np
import pytest
import torch
from helpers import close
from regressors import error_of, experts, peers, rmse, tensors
from sklearn.linear_model import LinearRegression
from torch.utils._python_dispatch import TorchDispatchMode

from shm_torch import SHMHead, SHMRegressionHead

pytestmark = pytest.mark.filterwarnings("ignore:Base model")


def skewed(kind, rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 3))
    truth = np.exp(0.5 * x[:, 0])
    noise = {
        "lognormal": np.exp(1.5 * rng.normal(size=rows) - 1.125),
        "claims": 0.3 + (rng.random(rows) < 0.02) * rng.gamma(4, 35 / 4, rows),
    }
    return tensors(x, truth[:, None] * rng.normal(0.8, 0.1, (rows, 3)), truth * noise[kind])


@pytest.mark.parametrize("kind", ["lognormal", "claims"])
def test_totals_are_those_of_least_squares(kind):
    (x, predictions, targets), (new_x, new, _) = skewed(kind, 5000, 0), skewed(kind, 5000, 1)
    with warnings.catch_warnings(action="error", category=UserWarning):
        warnings.filterwarnings("ignore", "Base model")
        head = SHMRegressionHead().fit(x, predictions, targets)
    expected = LinearRegression().fit(predictions, targets).predict(new).sum()
    assert head(new_x, new).sum().item() == pytest.approx(expected, rel=0.02)


def test_a_rare_level_that_x_flags_is_learnt():
    def rows(seed):
        x, predictions, targets = peers(3000, seed)
        x[:, 0] = (torch.arange(3000) % 50 == 0).double()
        return x, predictions, targets + 50 * x[:, 0]

    assert error_of(SHMRegressionHead().fit(*rows(0)), *rows(1)) < 1


def totals_row(predictions, targets):
    predictions[17], targets[17] = predictions.sum(0), targets.sum()


SPOILERS = {
    "a totals row": (totals_row, "row 17 .target"),
    "a target's code": (lambda p, t: t[17::40].fill_(-9999), "25 rows.* row 17 .target -9999"),
    "a prediction's code": (lambda p, t: p[17, 0].fill_(-9999), "17 .base model 0 predicts -9999"),
    "a wild prediction": (lambda p, t: p[17, 0].add_(30), "row 17 .base model 0"),
}


@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize("name", SPOILERS)
def test_an_absurd_value_is_named_and_spoils_nothing(name, loss):
    (x, predictions, targets), (new_x, new, truth) = peers(1000), peers(2000, 1)
    predictions, targets, (spoil, message) = predictions + 10, targets + 10, SPOILERS[name]
    clean = SHMRegressionHead(loss=loss).fit(x, predictions, targets)
    spoil(predictions, targets)
    with pytest.warns(UserWarning, match=message):
        head = SHMRegressionHead(loss=loss).fit(x, predictions, targets)
    new = new_x, new + 10, truth + 10
    assert error_of(head, *new) < 1.01 * error_of(clean, *new)


def test_a_far_row_with_the_weight_of_many_is_data():
    _, predictions, targets = peers(500)
    weight = torch.ones_like(targets)
    targets[3], weight[3] = 100, 100
    with warnings.catch_warnings(action="error", category=UserWarning):
        warnings.filterwarnings("ignore", "Base model")
        head = SHMRegressionHead(gate_strength=0).fit(None, predictions, targets, weight)
    expected = (weight @ (predictions.mean(1) - targets) / weight.sum()).item()
    assert head.report()["bias"][-2] == pytest.approx(expected)


@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize("told", [True, False], ids=["with tasks", "without"])
def test_series_of_any_size_do_as_well_as_their_mean(loss, told):
    rng, item = np.random.default_rng(0), torch.arange(40).repeat(100)
    level = np.geomspace(1, 1e4, 40)[item] * np.exp(0.2 * rng.normal(size=4000))
    forecasts = level[:, None] * rng.normal(1.05, [0.05, 0.1, 0.2], (4000, 3))
    forecasts, y = tensors(forecasts, level * rng.normal(1, 0.1, 4000))
    old, new = (item[:2000], item[2000:]) if told else (None, None)
    head = SHMRegressionHead(loss=loss).fit(None, forecasts[:2000], y[:2000], tasks=old)
    ours, mean = head(None, forecasts[2000:], new), forecasts[2000:].mean(1)
    errors = (torch.stack([ours, mean]) - y[2000:]).abs().view(2, 50, 4, 10).mean((1, 3))
    assert (errors[0] < 0.9 * errors[1]).all()
    close(head.explain(None, forecasts[2000:], tasks=new).margin, ours)


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}, {"quantiles": [0.1, 0.5, 0.9]}])
def test_counts_never_come_out_negative(options):
    rng, task = np.random.default_rng(0), torch.arange(1000) % 10
    x = rng.normal(size=(1000, 2))
    rate = np.exp(1.5 * x[:, 0] - 1)
    x, predictions, counts = tensors(
        x, 1 + rate[:, None] * rng.gamma(9, 0.1, (1000, 3)), rng.poisson(rate)
    )
    head = SHMRegressionHead(**options).fit(x, predictions, counts, tasks=task)
    low = predictions - 1
    values = head(x, low, task)
    assert values.min() == 0 and head.adapt(x, low, 0 * counts)(x, low).min() == 0
    assert head.predict_interval(x, low, task)[0].min() == 0
    close(head.explain(x, low, tasks=task).margin, values)
    assert head(x, low - 1, task).min() < 0  # a negative prediction lifts the rule


@pytest.mark.parametrize("strength", [0, "auto"])
def test_a_held_out_value_does_not_follow_its_own_target(strength):
    _, predictions, targets = peers(60, errors=[1.0] * 20)
    head, moves = SHMRegressionHead(gate_strength=strength), []
    before = head.fit_held_out(None, predictions, targets)
    for row in range(8):
        changed = targets + (torch.arange(60) == row)
        moves.append((head.fit_held_out(None, predictions, changed) - before)[row])
    assert abs(np.mean(moves)) < 0.03


def test_the_stack_row_has_the_tasks_effects():
    (x, predictions, targets), task = peers(800), torch.arange(800) % 40
    targets = targets + torch.linspace(-2, 2, 40)[task]
    head = SHMRegressionHead()
    held_out = head.fit_held_out(x, predictions, targets, tasks=task)
    assert head.report()["RMSE"][-1] == pytest.approx(rmse(held_out, targets))
    assert rmse(held_out, targets) < 0.7


@pytest.mark.parametrize("kind", [SHMHead, SHMRegressionHead])
def test_copies_stay_in_the_folds_that_they_were_given(kind):
    x, predictions, targets = peers(200)
    labels = targets > 0 if kind is SHMHead else targets
    x[150:160], predictions[150:160], labels[150:160] = x[:10], predictions[:10], labels[:10]
    found = kind().fit_held_out(x, predictions, labels, splits=[(range(100), range(100, 200))])
    assert found[:100].isnan().all() and found[100:].isfinite().all()


@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize("rows, models", [(12, 3), (30, 5), (40, 100)])
def test_with_few_rows_it_is_near_the_mean(rows, models, loss):
    errors, ratios = [0.7] * models, []
    _, new, truth = peers(2000, 99, errors)
    for seed in range(12):
        head = SHMRegressionHead(loss=loss).fit(None, *peers(rows, seed, errors)[1:])
        ratios.append(error_of(head, None, new, truth) / rmse(new.mean(1), truth))
    assert np.mean(ratios) < (1.02 if loss == "squared" else 1.05)  # a median costs more


@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize("apart", [3, 3000])
def test_tasks_far_apart_match_the_mean_plus_each_ones_bias(apart, loss):
    task = torch.arange(3000) % 30
    level = apart * torch.tensor(np.random.default_rng(7).normal(size=30))[task]
    (x, predictions, targets), (new_x, new, truth) = peers(3000), peers(3000, 1)
    head = SHMRegressionHead(loss=loss).fit(x, predictions, targets + level, tasks=task)
    bias = (targets + level - predictions.mean(1)).view(100, 30).mean(0)[task]
    simple = rmse(new.mean(1) + bias, truth + level)
    assert rmse(head(new_x, new, task), truth + level) < 1.01 * simple


def test_each_loss_finds_its_own_centre():
    (x, predictions, targets), task = peers(3000, errors=(0.1, 0.1, 0.1)), torch.arange(3000) % 5
    targets = predictions.mean(1) + torch.tensor(np.random.default_rng(1).exponential(2, 3000)) * (
        1 + task
    )
    shifts = {}
    for loss in ("squared", "huber", "absolute"):
        head = SHMRegressionHead(loss=loss).fit(x, predictions, targets, tasks=task)
        adapted = head.adapt(x[4::5], predictions[4::5], targets[4::5])
        found = head(x, predictions, task), adapted(x, predictions)
        shifts[loss] = [(each - predictions.mean(1))[4::5].mean().item() for each in found]
    assert shifts["squared"] == pytest.approx([10, 10], abs=0.8)
    assert shifts["absolute"] == pytest.approx([10 * np.log(2)] * 2, abs=0.8)
    assert shifts["absolute"] < shifts["huber"] < shifts["squared"]


@pytest.mark.parametrize("loss", ["absolute", "huber"])
def test_gates_earn_as_much_under_a_robust_loss(loss):
    data, new = experts(1000), experts(2000, seed=1)
    squared, robust = (SHMRegressionHead(loss=each).fit(*data) for each in ("squared", loss))
    assert error_of(robust, *new) < 1.08 * error_of(squared, *new)


def test_large_integers_keep_their_digits():
    rng = np.random.default_rng(0)
    y = 1_700_000_000 + rng.integers(1000, size=300)
    predictions, y = tensors(y[:, None] + rng.integers(-5, 6, (300, 3)), y)
    expected = SHMRegressionHead().fit(None, predictions.double(), y)(None, predictions.double())
    assert torch.equal(SHMRegressionHead().fit(None, predictions, y)(None, predictions), expected)


def test_adapt_takes_counts_that_happen_to_be_0_and_1():
    x, predictions, targets = peers(200)
    head = SHMRegressionHead().fit(x, predictions + 3, (targets + 3).round().long())
    adapted = head.adapt(x[:4], predictions[:4] + 3, torch.tensor([0, 1, 0, 1]))
    assert adapted(x, predictions + 3).mean() < head(x, predictions + 3).mean() - 0.5


class AsOnDeterministicCuda(TorchDispatchMode):
    REFUSED = ("median.dim", "nanmedian.dim", "kthvalue", "histc", "bincount", "put_")

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        assert not str(operator).removeprefix("aten.").startswith(self.REFUSED), operator
        return operator(*args, **(kwargs or {}))


def test_a_fit_uses_nothing_that_deterministic_cuda_refuses():
    x, predictions, targets = peers(80)
    predictions[::9, 0] = torch.nan
    with AsOnDeterministicCuda():
        head = SHMRegressionHead(loss="absolute", allow_missing=True, max_models=3)
        head.fit(x, predictions, targets, tasks=torch.arange(80) % 4).update(
            x, predictions, targets
        )
    assert head.is_fitted


@pytest.mark.parametrize(
    "options, message",
    [
        ({"loss": "mae"}, "loss must be one of"),
        ({"quantiles": [0.9, 0.1]}, "rising order"),
        ({"quantiles": [0.5, 0.5]}, "without repeats"),
        ({"quantiles": [0, 0.5]}, "between 0 and 1"),
        ({"quantiles": 0.5}, "a list of levels"),
        ({"quantiles": [0.5], "loss": "huber"}, "not both"),
        ({"max_models": 0}, "integer >= 1"),
        ({"allow_missing": "yes"}, "True or False"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SHMRegressionHead(**options)


def test_tasks_far_apart_beside_errors_of_unlike_sizes():
    rng, task = np.random.default_rng(0), torch.arange(3000) % 20
    truth = np.exp(rng.normal(size=3000))
    predictions, truth = tensors(truth[:, None] * np.exp(0.3 * rng.normal(size=(3000, 3))), truth)
    with warnings.catch_warnings(action="error"):
        head = SHMRegressionHead().fit(
            None, predictions[:600], (truth + 100 * task)[:600], tasks=task[:600]
        )
    assert rmse(head(None, predictions, task), truth + 100 * task) < 1.15 * rmse(
        predictions.mean(1), truth
    )


def test_half_of_the_rows_may_be_tiny():
    size, ratios = torch.tensor([1.0, 1e4]).repeat(2250), []
    for seed in range(3):
        x, predictions, targets = peers(4500, seed, (0.5, 0.5, 0.5))
        predictions, targets = size[:, None] * (5 + predictions), size * (5 + targets)
        head = SHMRegressionHead().fit(x[:500], predictions[:500], targets[:500])
        ratios.append(
            rmse(head(x, predictions)[500::2], targets[500::2])
            / rmse(predictions.mean(1)[500::2], targets[500::2])
        )
    assert np.mean(ratios) < 1.02  # the mean is the best there is
