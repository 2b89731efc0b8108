"""Models that give labels, estimates, or outputs that only looked like probabilities."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy.special import softmax
from sklearn.ensemble import StackingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from stacks import loss

from shm_torch import SHMClassifier, SHMStackingClassifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FIT, NEW = slice(500), slice(500, None)
WORDS = np.array(["ant", "bee", "cat", "dog", "eel", "fox"])


def voters(classes=6, rows=2500):
    """Three models' predicted classes, and the true ones."""
    rng = np.random.default_rng(0)
    y = rng.integers(0, classes, rows)
    right = rng.random((rows, 3)) < [0.8, 0.7, 0.7]
    return np.where(right, y[:, None], rng.integers(0, classes, (rows, 3))), y


def graders(rows=2500):
    """Three noisy estimates of a quantity, and which of five bands it lies in."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=rows)
    estimates = truth[:, None] + rng.normal(size=(rows, 3)) * [0.4, 0.6, 0.8]
    return 2 + 1.3 * estimates, np.digitize(truth, [-1, -0.3, 0.3, 1])


def as_good(ours, X, y, peer, peer_X):
    """Both are fitted here. The peer gets the columns in the form that suits it."""
    ours, peer = ours.fit(X[FIT], y[FIT]), peer.fit(peer_X[FIT], y[FIT])
    assert loss(ours, X[NEW], y[NEW]) < 1.03 * loss(peer, peer_X[NEW], y[NEW])
    assert ours.score(X[NEW], y[NEW]) > peer.score(peer_X[NEW], y[NEW]) - 0.02
    return ours


@pytest.mark.parametrize(
    ("in_X", "in_y"),
    [
        (np.arange(6), np.arange(6)),
        (np.arange(1, 7), np.arange(1, 7)),
        (np.arange(6), np.arange(1, 7)),
        (np.arange(6), WORDS),
        (WORDS, WORDS),
        (WORDS[:2], WORDS[:2]),
        (np.array([1, 10, 2, 3]), np.array(["1", "10", "2", "3"])),
    ],
)
def test_predicted_labels_however_they_are_spelt(in_X, in_y):
    votes, y = voters(len(in_y))
    X = pd.DataFrame(in_X[votes], columns=["p", "q", "r"])
    peer = make_pipeline(OneHotEncoder(), LogisticRegression())
    model = as_good(SHMClassifier(), X, in_y[y], peer, votes)
    explanation = model.explain(X[:9])
    assert explanation.names == ["p", "q", "r"]
    close(explanation.margin, model.decision_function(X[:9]))


@pytest.mark.parametrize("form", ["as the labels", "other units", "rounded", "unsorted names"])
def test_estimates_of_an_ordered_class(form):
    X, y = graders()
    X = X.round().clip(0, 4) if form == "rounded" else X
    y = WORDS[[3, 0, 4, 1, 2]][y] if form == "unsorted names" else y
    given = 5e4 - 1e3 * X if form == "other units" else X
    as_good(SHMClassifier(), given, y, LogisticRegression(max_iter=1000), X)


def test_one_estimate_and_class_weights():
    X, y = graders()
    as_good(SHMClassifier(), X[:, :1], y, LogisticRegression(), X[:, :1])
    weight = {0: 1, 1: 1, 2: 5, 3: 1, 4: 1}
    kinds = SHMClassifier, LogisticRegression
    ours, peer = (kind(class_weight=weight).fit(X[FIT], y[FIT]) for kind in kinds)
    close(ours.predict_proba(X).mean(0), peer.predict_proba(X).mean(0), 0.02)


def test_lone_columns_beside_blocks_of_probabilities_and_scores():
    votes, y = voters(4)
    logits = 1.5 * np.eye(4)[y, None] + np.random.default_rng(1).normal(size=(len(y), 2, 4))
    X = np.column_stack([votes[:, 0], softmax(logits[:, 0], 1), logits[:, 1], votes[:, 1]])
    X = pd.DataFrame(X, columns=[*"abcdefghij"])
    ideal = np.hstack([np.eye(4)[votes[:, 0]], *logits.swapaxes(0, 1), np.eye(4)[votes[:, 1]]])
    model = as_good(SHMClassifier(), X, y, LogisticRegression(), ideal)
    assert model.explain(X[:1]).names == ["a", "b", "f", "j"]


def test_columns_that_do_not_bear_the_guess_out_are_shared():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 2))
    y = (np.arctan2(*X.T) // (np.pi / 2)).astype(int)  # each column orders the classes otherwise
    found, shared = (SHMClassifier(layout=layout).fit(X, y) for layout in ("auto", "shared"))
    close(found.decision_function(X), shared.decision_function(X), 0)


def test_a_new_value_among_labels_is_taken_and_a_new_word_is_named():
    votes, y = voters(3, 300)
    assert SHMClassifier().fit(votes, y).predict([[1.1, 0.9, 1], [9, 2, 2]]).tolist() == [1, 2]
    with pytest.raises(ValueError, match=r"labels that y has.*'yak'"):
        SHMClassifier().fit(WORDS[votes], WORDS[y]).predict([["ant", "yak", "ant"]])


def test_the_stacker_on_regressors():
    X, y = graders()
    models = [("linear", LinearRegression()), ("near", KNeighborsRegressor(15))]
    ours = SHMStackingClassifier(models, 3, stack_method="predict")
    as_good(ours, X, y, StackingClassifier(models, cv=3, stack_method="predict"), X)


class LinearProbability(GaussianNB):
    def predict_proba(self, X):
        return 0.5 + X[:, :1] * [-0.1, 0.1]


@pytest.mark.parametrize("route", ["columns", "base model"])
def test_outputs_that_leave_the_unit_range_only_at_prediction(route):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 1))
    y = X[:, 0] + rng.normal(size=300) > 0
    new = np.array([-9, -5, -1, 0, 1, 5, 9.0])[:, None]
    model = SHMStackingClassifier([("y0", LinearProbability())], 2, gate_strength=0)
    if route == "columns":
        model, X, new = SHMClassifier(gate_strength=0), 0.5 + X / 10, 0.5 + new / 10
    margins = model.fit(X, y).decision_function(new)
    close(margins[[0, -1]], margins[[1, -2]])  # as at 0 and at 1
    assert (np.diff(margins[1:-1]) > 0).all()
    close(model.explain(new).margin, margins)
    with pytest.warns(UserWarning, match=r"'y0' lay in \[0, 1\] at the fit"):
        model.predict(X + 20)
