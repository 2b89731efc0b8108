"""What the search keeps apart, and what it counts as evidence."""

import numpy as np
import pytest
import torch
from heads import classes, experts, log_loss
from helpers import close
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import (
    GroupShuffleSplit,
    KFold,
    LeaveOneGroupOut,
    RepeatedKFold,
    TimeSeriesSplit,
)

from shm_torch import SHMHead
from shm_torch.head import find_copies
from shm_torch.head.rows import arrangement, folds


def subjects(count, repeats, seed):
    """Adjacent, near-equal rows for each subject, and one exact model."""
    rng = np.random.default_rng(seed)
    centre = rng.normal(size=(count, 6))
    labels = (2 * centre[:, 0] + rng.logistic(size=count) > 0).repeat(repeats)
    x = centre.repeat(repeats, 0) + 0.1 * rng.normal(size=(len(labels), 6))
    scores = np.stack([0 * x[:, :1], 2 * x[:, :1]], 2)
    return torch.tensor(x), torch.tensor(scores), torch.tensor(labels).long()


@pytest.mark.parametrize("route", ["adjacent", "groups", "splits"])
def test_a_subjects_rows_do_not_teach_the_gate_to_memorise(route):
    data, (x, scores, labels) = subjects(60, 15, 0), subjects(3000, 1, 1)
    groups, options = torch.arange(900) // 15, {}
    if route != "adjacent":
        order = torch.randperm(900, generator=torch.Generator().manual_seed(0))
        data, groups = [t[order] for t in data], groups[order]
        options = {"groups": [f"subject {g}" for g in groups.tolist()]}
    if route == "splits":
        options = {"splits": LeaveOneGroupOut().split(groups, groups=groups)}
    head = SHMHead().fit(*data, **options)
    stacking = LogisticRegression().fit(data[1].softmax(2)[:, 0], data[2])
    plain = torch.tensor(stacking.predict_log_proba(scores.softmax(2)[:, 0]))
    assert log_loss(head(x, scores), labels) < log_loss(plain, labels) + 0.06
    assert max(head.cv_results["mean_test_score"]) < 0.87  # shuffled folds would claim 0.99


@pytest.mark.parametrize(
    "splitter",
    [
        KFold(200),
        RepeatedKFold(n_splits=7, n_repeats=3, random_state=0),
        TimeSeriesSplit(20, gap=4),
        TimeSeriesSplit(9, max_train_size=30),
        GroupShuffleSplit(30, random_state=0),
    ],
    ids=lambda splitter: type(splitter).__name__,
)
@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_joined_splits_keep_apart_what_the_given_ones_do(splitter):
    given = list(splitter.split(np.zeros(200), groups=np.arange(200) % 25))
    tensors = [tuple(map(torch.tensor, split)) for split in given]
    joined = folds.from_splits(tensors, torch.zeros(200), 4)
    assert 2 <= len(joined.test) <= 5 and joined.test.sum(0).max() == 1 and joined.test.sum() > 90
    for train, tested in zip(joined.train, joined.tested_rows, strict=True):
        trained = set(train.nonzero()[:, 0].tolist())
        assert trained
        for row in tested.tolist():
            assert any(row in test and trained <= set(allowed) for allowed, test in given)


def test_integer_weights_equal_repeated_rows_in_any_order():
    x, scores, labels = experts(120, 3)
    weight, fold = torch.arange(120) % 4, torch.arange(120) // 40
    rows = torch.arange(120).repeat_interleave(weight).flip(0)
    splits, repeated = ([(f != k, f == k) for k in range(3)] for f in (fold, fold[rows]))
    weighted = SHMHead().fit(x, scores, labels, 0.01 * weight.double(), splits=splits)
    copied = SHMHead().fit(x[rows], scores[rows], labels[rows], splits=repeated)
    close(weighted(x, scores), copied(x, scores), 1e-7)


def test_copies_are_told_from_rows_that_repeat_by_nature():
    rng = np.random.default_rng(0)
    labels = torch.tensor(rng.random(300) < 0.1).long()
    oversampled = torch.cat([torch.arange(300), labels.nonzero()[:, 0].repeat(8)])
    resampled = torch.tensor(rng.integers(0, 300, 1500))
    one_column, coarse = rng.normal(size=(300, 1)), rng.integers(0, 6, (300, 12))
    for x, picked in [(one_column, oversampled), (coarse, resampled)]:
        original = find_copies(torch.tensor(x)[picked], labels[picked])
        assert torch.equal(picked[original], picked) and len(original.unique()) == len(
            picked.unique()
        )
    for x in (rng.integers(0, 3, (300, 3)), np.eye(20)[rng.integers(0, 20, 300)]):
        x = torch.tensor(x)
        assert find_copies(x, labels) is None and find_copies(x, x[:, 0].long()) is None


def test_too_many_rows_are_sampled_without_bias(monkeypatch):
    monkeypatch.setattr(arrangement, "MAX_ROWS", 600)
    x, scores, labels = classes(6000, 2, 0.7)
    kept = (labels == 0) | (torch.arange(6000) < 600)
    data = x[kept], scores[kept], labels[kept]
    assert SHMHead().fit(*data).predict_proba(*data[:2])[:, 1].mean().item() == pytest.approx(
        1 / 11, abs=0.015
    )


def test_with_nothing_to_validate_on_it_follows_the_models():
    x, scores, labels = classes(300, 3)
    for head in (
        SHMHead().fit(x[:3], scores[:3], torch.arange(3)),
        SHMHead().fit(x, scores, labels, splits=[]),
    ):
        assert (
            head(x, scores).argmax(1) == scores.softmax(2).mean(1).argmax(1)
        ).double().mean() > 0.8
