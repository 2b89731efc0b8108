"""Weights, copies, groups and given splits."""

import numpy as np
import pytest
import torch
from helpers import close
from regressors import error_of, experts, peers, tensors
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

from shm_torch import SHMRegressionHead


def test_a_row_of_weight_zero_may_hold_anything(device):
    x, predictions, targets = experts(220, device=device)
    expected = SHMRegressionHead().fit(x[:200], predictions[:200], targets[:200])
    weight = torch.ones_like(targets)
    weight[200:], x[200:], predictions[200:], targets[200:] = 0, torch.nan, torch.inf, torch.nan
    head = SHMRegressionHead().fit(x, predictions, targets, 7 * weight)
    close(head(x[:200], predictions[:200]), expected(x[:200], predictions[:200]), 1e-6)


def test_copies_count_as_weights():
    x, predictions, targets = experts(200)
    counts = 1 + torch.arange(200) % 3
    copied = [each.repeat_interleave(counts, 0) for each in (x, predictions, targets)]
    weighted = SHMRegressionHead().fit(x, predictions, targets, counts)
    close(SHMRegressionHead().fit(*copied)(x, predictions), weighted(x, predictions))


def test_weights_decide_which_rows_are_served():
    x, predictions, targets = experts(600)
    weight = torch.where(x[:, 0] > 0, 1.0, 1e-3)
    head = SHMRegressionHead().fit(None, predictions, targets, weight)
    first, second = head.explain(None, predictions).weights.mean(0)
    assert first < 0.1 and second > 0.9


@pytest.mark.parametrize("route", ["groups", "splits"])
def test_shuffled_subjects_are_not_memorised(route):
    rng = np.random.default_rng(0)
    subject = rng.permutation(800) % 40
    _, predictions, targets = peers(800)
    x, effect = tensors(
        rng.normal(size=(40, 3))[subject] + 0.01 * rng.normal(size=(800, 3)),
        0.7 * rng.normal(size=40)[subject],
    )
    folds = subject if route == "groups" else GroupKFold(4).split(x, groups=subject)
    data, new = (x, predictions, targets + effect), peers(2000, 1)
    careful = error_of(SHMRegressionHead().fit(*data, **{route: folds}), *new)
    assert careful < 1.05 * error_of(SHMRegressionHead(gate_strength=0).fit(*data), *new)
    assert careful < 0.9 * error_of(SHMRegressionHead().fit(*data), *new)


def test_time_ordered_folds_gate_every_horizon():
    (x, predictions, targets), new = experts(1000, 3), experts(2000, 3, 1)
    head = SHMRegressionHead().fit(x, predictions, targets, splits=TimeSeriesSplit(4).split(x))
    assert error_of(head, *new) < 1.15 * error_of(
        SHMRegressionHead().fit(x, predictions, targets), *new
    )
    assert "On 800 held-out rows" in head.report().notes[0]


def test_without_a_held_out_row_it_is_the_plain_stack():
    x, predictions, targets = experts(100)
    splits = [(np.arange(100), [])]
    head = SHMRegressionHead().fit(x, predictions, targets, splits=splits)
    plain = SHMRegressionHead(gate_strength=0).fit(x, predictions, targets, splits=splits)
    close(head(x, predictions), plain(x, predictions))
    assert head.report()["RMSE"][-1] is None


def test_leading_dimensions_are_fitted_one_by_one(device):
    parts = [experts(150, 3, seed, device) for seed in range(2)]
    x, predictions, targets = map(torch.stack, zip(*parts, strict=True))
    head = SHMRegressionHead().fit(x, predictions, targets)
    alone = SHMRegressionHead().fit(*parts[1])
    close(head(x, predictions)[1], alone(*parts[1][:2]))
    close(head.explain(x, predictions).weights[1], alone.explain(*parts[1][:2]).weights)


def test_targets_may_be_fitted_in_any_batches(monkeypatch):
    x, predictions, targets = experts(200, 5)
    expected = SHMRegressionHead().fit(x, predictions, targets)(x, predictions)
    monkeypatch.setattr("shm_torch.head.regression.fitting.TARGETS_AT_ONCE", 2)
    close(SHMRegressionHead().fit(x, predictions, targets)(x, predictions), expected, 1e-7)
