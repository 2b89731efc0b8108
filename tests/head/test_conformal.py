"""Intervals and sets: their coverage, their widths, and MAPIE's answers."""

import numpy as np
import pytest
import torch
from clients import clients, new_head
from helpers import close
from regressors import peers, tensors
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from shm_torch import SHMRegressionHead


def covered(interval, targets):
    return ((interval[0] <= targets) & (targets <= interval[1])).double()


class GivenPoints(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.n_features_in_ = 1
        return self

    def predict(self, X):
        return X[:, 0]


class GivenProbabilities(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.n_features_in_, self.classes_ = X.shape[1], np.unique(y)
        return self

    def predict(self, X):
        return X.argmax(1)

    def predict_proba(self, X):
        return X


@pytest.mark.parametrize("coverage", [0.8, 0.95])
def test_intervals_are_mapies_where_all_rows_are_alike(coverage):
    mapie = pytest.importorskip("mapie.regression")
    (x, predictions, targets), (new_x, new, truth) = peers(2000), peers(20_000, 1)
    head = SHMRegressionHead()
    held_out = head.fit_held_out(x, predictions, targets).numpy()[:, None]
    peer = mapie.SplitConformalRegressor(GivenPoints().fit(held_out, targets), coverage)
    peer.conformalize(held_out, targets.numpy())
    theirs = torch.tensor(
        peer.predict_interval(head(new_x, new).detach().numpy()[:, None])[1][..., 0]
    ).mT
    ours = torch.stack(head.predict_interval(new_x, new, coverage=coverage))
    close(covered(ours, truth).mean(), covered(theirs, truth).mean(), 0.01)
    close((ours.diff(dim=0) / theirs.diff(dim=0)).mean(), 1.0, 0.03)


def test_sets_are_mapies():
    mapie = pytest.importorskip("mapie.classification")
    rows, new = (clients("classes", [size], spread=0, draw=size) for size in (999, 3000))
    head = new_head("classes")
    held_out = head.fit_held_out(*rows[:3]).softmax(1).numpy()
    peer = mapie.SplitConformalClassifier(GivenProbabilities().fit(held_out, rows.labels), 0.9)
    peer.conformalize(held_out, rows.labels.numpy())
    theirs = peer.predict_set(head.predict_proba(*new[:2]).detach().numpy())[1][..., 0]
    assert (head.predict_set(*new[:2]).numpy() != theirs).mean() < 0.002  # their rank is one higher


@pytest.mark.parametrize("kind", ["binary", "two classes", "classes", "multilabel"])
def test_sets_cover_the_true_classes(kind, device):
    rows, new = (clients(kind, [size] * 10, draw=size, device=device) for size in (150, 600))
    head = new_head(kind).fit(*rows[:3], tasks=rows.tasks)
    sets = head.predict_set(*new[:2], new.tasks)
    held = sets[new.labels > 0] if kind == "multilabel" else sets.gather(1, new.labels[:, None])
    assert sets.dtype == torch.bool and 0.88 < held.double().mean() < 0.93


@pytest.mark.parametrize("cause", ["units", "disagreement", "x", "task", "gaps"])
def test_the_width_follows_the_row(cause):
    def rows(count, seed):
        rng, hard = np.random.default_rng(seed), np.arange(count) % 2
        size, x, centre = 1 + 3 * hard, rng.normal(size=(count, 2)), rng.normal(size=count)
        x[:, 0] += 5 * hard * (cause == "x")
        centre = (10 + centre) * size if cause == "units" else centre
        apart = size[:, None] if cause in ("units", "disagreement") else 1
        predictions = centre[:, None] + 0.2 * apart * rng.normal(size=(count, 8))
        predictions[(hard > 0) & (cause == "gaps"), 0] = np.nan
        task = torch.arange(count) % 10 if cause == "task" else None
        return *tensors(x, predictions, centre + size * rng.normal(size=count)), task

    (*old, task), (x, predictions, targets, new_task) = rows(2000, 0), rows(8000, 1)
    head = SHMRegressionHead(allow_missing=True).fit(*old, tasks=task)
    low, high = head.predict_interval(x, predictions, new_task)
    widths, shares = (
        (high - low).view(-1, 2).mean(0),
        covered((low, high), targets).view(-1, 2).mean(0),
    )
    assert widths[1] > 3 * widths[0] and 0.88 < shares.mean() < 0.93 and shares.min() > 0.85


def test_an_unknown_tasks_interval_allows_for_its_level():
    rows, new = (
        clients("number", [40] * 30, spread=3),
        clients("number", [20] * 300, spread=3, draw=1),
    )
    head = new_head("number").fit(*rows[:3], tasks=rows.tasks)
    assert covered(head.predict_interval(*new[:2]), new.labels).mean() > 0.82


def test_after_updates_coverage_follows_the_drift(device):
    _, predictions, targets = peers(6000, device=device)
    targets[1000:] += 4 * (targets - predictions.mean(1))[1000:]
    head = SHMRegressionHead().fit(None, predictions[:1000], targets[:1000])
    assert covered(head.predict_interval(None, predictions[2000:]), targets[2000:]).mean() < 0.4
    for start in range(1000, 2000, 100):
        head.update(None, predictions[start : start + 100], targets[start : start + 100])
    assert (
        0.87
        < covered(head.predict_interval(None, predictions[2000:]), targets[2000:]).mean()
        < 0.93
    )


def test_too_few_rows_or_a_bad_coverage_are_refused():
    x, predictions, targets = peers(30)
    head = SHMRegressionHead().fit(x, predictions, targets)
    assert head.predict_interval(x, predictions, coverage=0.9)[0].shape == (30,)
    with pytest.raises(ValueError, match=r"needs at least 39 held-out rows.*too few"):
        head.predict_interval(x, predictions, coverage=0.95)
    with pytest.raises(ValueError, match="between 0 and 1"):
        head.predict_interval(x, predictions, coverage=90)


def test_several_targets_and_leading_dimensions():
    rows = clients("numbers", [100] * 2, spread=0).stacked(2)
    found = new_head("numbers").fit(*rows[:3]).predict_interval(*rows[:2])
    alone = new_head("numbers").fit(*rows.at(1)[:3]).predict_interval(*rows.at(1)[:2])
    close(torch.stack(found)[:, 1], torch.stack(alone))
