"""What the head learns, and what does it no harm."""

import numpy as np
import pytest
import torch
from helpers import close
from regressors import error_of, experts, peers, rmse, tensors
from sklearn.linear_model import LinearRegression

from shm_torch import SHMRegressionHead

pytestmark = pytest.mark.filterwarnings("ignore:Base model")


def least_squares(predictions, targets, new, **options):
    return torch.tensor(LinearRegression(**options).fit(predictions, targets).predict(new))


def test_without_gates_it_is_non_negative_least_squares():
    x, predictions, targets = peers(20_000)
    predictions[:, 2] = 2 * predictions[:, 1] - targets  # which would get a negative weight
    head = SHMRegressionHead(gate_strength=0).fit(x, predictions, targets)
    expected = least_squares(predictions, targets, predictions[:50], positive=True)
    close(head(x[:50], predictions[:50]), expected, 5e-3)
    weights = head.explain(x, predictions).weights
    assert (weights == weights[0]).all() and weights[0, 2] == 0


def test_the_blend_holds_negative_weights():
    (x, predictions, targets), (new_x, new, truth) = peers(1000), peers(2000, 1)
    for each, values in [(predictions, targets), (new, truth)]:
        each[:, 2] += 2 * (each[:, 0] - values)  # it exaggerates another model's errors
    head = SHMRegressionHead().fit(x, predictions, targets)
    assert head.explain(new_x, new).weights[:, 2].mean() < -0.1
    assert error_of(head, new_x, new, truth) < 1.02 * rmse(
        least_squares(predictions, targets, new), truth
    )


@pytest.mark.parametrize("targets", [None, 3])
def test_gated_weights_and_the_offset_each_earn(targets):
    data, new = experts(1000, targets), experts(2000, targets, 1)
    plain, linear, rbf, offset, both = (
        error_of(SHMRegressionHead(**options).fit(*data), *new)
        for options in [
            {"gate_strength": 0},
            *({"gate": g} for g in ("linear", "rbf", "offset")),
            {},
        ]
    )
    assert max(linear, rbf) < 0.9 * plain and offset < 0.9 * plain
    assert both < 0.8 * min(rbf, offset)


def test_the_papers_gate_earns_too():
    data, new = experts(1000), experts(2000, seed=1)
    plain = error_of(SHMRegressionHead(gate_strength=0).fit(*data), *new)
    assert error_of(SHMRegressionHead(gate="paper").fit(*data), *new) < 0.9 * plain


@pytest.mark.parametrize("missed", [0.0, 0.3])
def test_steps_in_many_columns_are_found_and_cost_little_if_there_are_none(missed):
    def data(rows, seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(rows, 12))
        predictions = x.sum(1, keepdims=True) + 0.2 * rng.normal(size=(rows, 2))
        steps = missed * np.sign(np.abs(x) - 0.7).sum(1)
        return tensors(x, predictions, x.sum(1) + steps + rng.normal(size=rows))

    old, new = data(2000, 0), data(4000, 1)
    ours, plain = (SHMRegressionHead(gate_strength=s).fit(*old) for s in ("auto", 0))
    assert error_of(ours, *new) < (0.85 if missed else 1.01) * error_of(plain, *new)


def test_many_models_are_still_gated():
    def crowd(x, predictions, targets):
        noise = torch.tensor(np.random.default_rng(len(x)).normal(size=(len(x), 40)))
        return x, predictions.repeat(1, 20) + 0.05 * noise, targets

    data, new = experts(1000), experts(2000, seed=1)
    few = error_of(SHMRegressionHead().fit(*data), *new)
    assert error_of(SHMRegressionHead().fit(*crowd(*data)), *crowd(*new)) < 1.15 * few


@pytest.mark.parametrize("rows", [30, 100, 1000])
def test_a_useless_gate_costs_next_to_nothing(rows):
    new, ours, theirs = peers(2000, 99), 0, 0
    for seed in range(4):
        x, predictions, targets = peers(rows, seed)
        ours += error_of(SHMRegressionHead().fit(x, predictions, targets), *new)
        theirs += rmse(least_squares(predictions, targets, new[1]), new[2])
    assert ours < 1.005 * theirs


def test_a_bias_that_all_models_share_is_removed_on_few_rows():
    (x, predictions, targets), (new_x, new, truth) = peers(60), peers(2000, 1)
    head = SHMRegressionHead().fit(x, predictions + 20, targets)
    assert error_of(head, new_x, new + 20, truth) < 0.6


@pytest.mark.parametrize("scale, offset", [(1e-12, 0), (1e12, 0), (-3, 7), (1, 1e9)])
def test_results_follow_the_targets_units(scale, offset):
    x, predictions, targets = experts(300)
    expected = SHMRegressionHead().fit(x, predictions, targets)(x, predictions)
    moved = predictions * scale + offset
    head = SHMRegressionHead().fit(x, moved, targets * scale + offset)
    close((head(x, moved) - offset) / scale, expected, 1e-5)


def test_each_target_has_its_own_units():
    x, predictions, targets = experts(300, 2)
    scale, offset = tensors([1e-6, 1e6], [5.0, -1e8])
    expected = SHMRegressionHead().fit(x, predictions, targets)(x, predictions)
    head = SHMRegressionHead().fit(x, predictions * scale + offset, targets * scale + offset)
    close((head(x, predictions * scale + offset) - offset) / scale, expected, 1e-5)


def test_float32_far_from_zero_loses_only_its_own_digits():
    x, predictions, targets = experts(500)
    expected = SHMRegressionHead().fit(x, predictions, targets)(x, predictions)
    moved = (predictions + 1e5).float()  # in steps of 0.008
    values = SHMRegressionHead().fit(x.float(), moved, (targets + 1e5).float())(x.float(), moved)
    assert values.dtype == torch.float32 and rmse(values.double() - 1e5, expected) < 0.01


@pytest.mark.parametrize("size", [30, 1e3, 1e12])
def test_a_few_wild_targets_do_no_harm(size):
    (x, predictions, targets), new = experts(1000), experts(2000, seed=1)
    clean = error_of(SHMRegressionHead().fit(x, predictions, targets), *new)
    targets[::200] += size
    with pytest.warns(UserWarning, match="left out 5 rows.*row 0 .*row 800 "):
        head = SHMRegressionHead().fit(x, predictions, targets)
    assert error_of(head, *new) < 1.03 * clean
    assert "left out 5 rows" in head.report().notes[-1]


@pytest.mark.parametrize("freedom", [1, 2])
def test_heavy_tails_do_no_harm(freedom):
    (x, predictions, targets), new = peers(1000), peers(2000, 1)
    tails = 0.5 * torch.tensor(np.random.default_rng(5).standard_t(freedom, 1000))
    head = SHMRegressionHead().fit(x, predictions, targets + tails)
    assert error_of(head, *new) < 1.02 * rmse(new[1].mean(1), new[2])


def test_rare_claims_among_zeros_are_not_wild():
    rng = np.random.default_rng(0)
    risk = rng.uniform(0, 0.06, 5000)
    claims = (rng.random(5000) < risk) * rng.gamma(2, 500, 5000)
    predictions, targets = tensors(1000 * risk[:, None] + rng.normal(0, 3, (5000, 2)), claims)
    values = SHMRegressionHead().fit(None, predictions, targets)(None, predictions)
    assert values.mean().item() == pytest.approx(claims.mean(), rel=0.05)


@pytest.mark.parametrize(
    "extra",
    [
        lambda first: first,
        lambda first: first.float().double(),
        lambda first: torch.full_like(first, 3.0),
        lambda first: 1e9 * first.roll(1),
    ],
    ids=["equal", "near-equal", "constant", "absurd"],
)
def test_a_needless_model_does_no_harm(extra):
    def joined(x, predictions, targets):
        return x, torch.cat([predictions, extra(predictions[:, :1])], 1), targets

    data, new = experts(1000), experts(2000, seed=1)
    head = SHMRegressionHead().fit(*joined(*data))
    assert error_of(head, *joined(*new)) < 1.05 * error_of(SHMRegressionHead().fit(*data), *new)
    assert head.explain(*joined(*new)[:2]).weights.abs().max() < 3


def test_models_that_were_equal_may_part_later():
    x, predictions, targets = peers(500)
    twins = predictions[:, :1] + 1e-9 * predictions
    head = SHMRegressionHead().fit(x, twins, targets)
    assert error_of(head, x, predictions, targets) < 1.05 * rmse(predictions.mean(1), targets)


@pytest.mark.parametrize("value", [0.0, 0.1, -1e9])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_a_constant_target_is_predicted(value, spread):
    x, predictions, targets = peers(100)
    predictions, targets = value + spread * predictions, torch.full_like(targets, value)
    close(SHMRegressionHead().fit(x, predictions, targets)(x, predictions), targets, 1e-9)


def test_a_perfect_model_is_followed():
    x, predictions, targets = peers(200)
    predictions[:, 1] = targets
    close(SHMRegressionHead().fit(x, predictions, targets)(x, predictions), targets, 1e-8)


@pytest.mark.parametrize("rows", [1, 2, 5])
@pytest.mark.parametrize("models", [1, 3])
def test_a_handful_of_rows_stays_sensible(rows, models):
    (x, predictions, targets), (new_x, new, truth) = peers(rows), peers(500, 1)
    head = SHMRegressionHead().fit(x, predictions[:, :models], targets)
    assert error_of(head, new_x, new[:, :models], truth) < 1.6 * rmse(new[:, 0], truth)


@pytest.mark.parametrize("gated", [True, False])
def test_far_from_the_fit_it_is_the_plain_stack_and_a_trend_goes_on(gated):
    def trend(x):
        predictions = torch.cat([3 * x, 3 * x.clamp(-1, 1) + (7 * x).sin()], 1)  # a line, a "tree"
        return x if gated else None, predictions

    x = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (500, 1)))
    targets = 3 * x[:, 0] + 0.3 * (12 * x[:, 0]).cos() + 0.3 * x[:, 0] * (7 * x[:, 0]).sin()
    head, plain = (SHMRegressionHead(gate_strength=s).fit(*trend(x), targets) for s in ("auto", 0))
    assert error_of(head, *trend(x), targets) < 0.95 * error_of(plain, *trend(x), targets)
    far = torch.tensor([[-1e6], [-3.0], [3.0], [50.0]], dtype=torch.float64)
    close(head(*trend(far)), plain(*trend(far)))
    close(head(*trend(far)) / far[:, 0], torch.full_like(far[:, 0], 3), 0.1)
