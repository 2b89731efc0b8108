import numpy as np
import pytest
import torch
from helpers import close
from scipy.special import softmax
from sklearn.base import clone
from sklearn.calibration import calibration_curve
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.naive_bayes import GaussianNB

from shm_torch import SHMClassifier, SHMStackingClassifier
from shm_torch.head import SHMHead


def experts(rows, classes=2, seed=0):
    """[two models' probabilities | x]. One is informative inside a disc, the other outside."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(rows, 2)), rng.integers(0, classes, rows)
    inside = np.square(x).sum(1, keepdims=True) < 1.4
    signal = 2.5 * np.eye(classes)[y]
    outputs = [
        softmax(signal * good + (1 + 2 * ~good) * rng.normal(size=signal.shape), 1)
        for good in (inside, ~inside)
    ]
    return np.hstack([*(p[:, 1:] if classes == 2 else p for p in outputs), x]), y


@pytest.mark.parametrize("classes", [2, 3])
def test_it_beats_logistic_stacking_where_models_have_regions(device, classes):
    (X, y), (X_test, y_test) = experts(800, classes), experts(4000, classes, seed=1)
    model = SHMClassifier(X.shape[1] - 2, device=device).fit(X, y)
    logistic, proba = LogisticRegression().fit(X, y), model.predict_proba(X_test)
    assert model.score(X_test, y_test) > logistic.score(X_test, y_test) + 0.04
    assert log_loss(y_test, proba) < log_loss(y_test, logistic.predict_proba(X_test)) - 0.05
    assert model.best_params_["gate"] in ("rbf", "offset")  # no line cuts out a disc
    assert (proba.argmax(1) == model.predict(X_test)).all()
    close(*calibration_curve(y_test == 1, proba[:, 1], n_bins=5, strategy="quantile"), 0.07)


@pytest.mark.parametrize("gate", ["linear", "rbf", "offset", "paper"])
def test_it_is_the_head_with_the_options_and_splits_that_were_given(gate):
    X, y = experts(200)
    splits = [(np.arange(120), np.arange(120, 200))]
    model = SHMClassifier(2, gate=gate, gate_strength=0.5, C=2.0, cv=splits).fit(X, y)
    x, scores, labels = map(torch.from_numpy, (X[:, 2:], X[:, :2], y))
    head = SHMHead(2.0, gate, 0.5, random_state=model.head_.random_state)
    close(model.decision_function(X), head.fit(x, scores, labels, splits=splits)(x, scores))
    close(model.explain(X).margin, model.decision_function(X))
    assert len(model.cv_results_["params"]) == 1 and model.best_params_["C"] == 2.0


@pytest.mark.parametrize("classes", [2, 3])
def test_the_stackers_final_estimator_takes_outputs_and_inputs(classes):
    (X, y), (X_test, y_test) = experts(150, classes), experts(300, classes, seed=1)
    stacker = SHMStackingClassifier([("nb", GaussianNB())], 2, gate="linear").fit(X, y)
    final, table = stacker.final_estimator_, np.hstack([stacker.transform(X_test), X_test])
    close(final.predict_proba(table), stacker.predict_proba(X_test))
    close(final.explain(table).weights, stacker.explain(X_test).weights)
    assert clone(final).fit(table, y_test).score(table, y_test) > final.score(table, y_test) - 0.05


def test_set_values_are_used_as_given():
    X, y = experts(200)
    results = SHMClassifier(2, gate="rbf", C=3.0).fit(X, y).cv_results_
    assert {*results["param_gate"]} == {"rbf"} and {*results["param_C"]} == {3.0}
    assert len({*results["param_gate_strength"]}) > 1


def test_weight_zero_leaves_rows_out_and_the_scale_of_weights_is_free():
    X, y = experts(200)
    folds = np.arange(200) % 3
    cv = [
        [(np.flatnonzero(f != k), np.flatnonzero(f == k)) for k in range(3)]
        for f in (folds, folds[:150])
    ]
    weighted = SHMClassifier(2, cv=cv[0]).fit(X, y, 1e-3 * (np.arange(200) < 150))
    close(
        weighted.decision_function(X),
        SHMClassifier(2, cv=cv[1]).fit(X[:150], y[:150]).decision_function(X),
        1e-5,
    )


@pytest.mark.parametrize("absent", [0, 2, 4])
def test_a_class_without_rows_keeps_the_layout(absent):
    X, y = experts(400, 5)
    seen, words = y != absent, np.array(list("abcde"))
    with pytest.warns(UserWarning, match=rf"classes_ also has \[{absent}\]"):
        model = SHMClassifier(10, gate="linear").fit(X[seen], y[seen])
    assert model.explain(X).weights.shape == (400, 5, 2)
    mean_recall = np.mean((X[~seen, :5] + X[~seen, 5:10]).argmax(1) == absent)
    assert model.score(X[~seen], y[~seen]) > mean_recall - 0.15
    with pytest.warns(UserWarning, match=rf"columns \[{absent}\] fit none"):
        model.fit(X[seen], words[y[seen]])
    assert model.explain(X).weights.shape == (400, 4, 2)
    assert model.score(X[seen], words[y[seen]]) > 0.5


def test_outputs_for_finer_classes_are_shared_with_a_warning():
    X, y = experts(400, 6)
    with pytest.warns(UserWarning, match="seem to be other classes"):
        model = SHMClassifier(12, gate="linear").fit(X, y % 3)
    assert model.explain(X).weights.shape == (400, 3, 12)


def test_scores_that_are_not_probabilities_are_shared_by_all_classes():
    X, y = experts(300, 3)
    expected = SHMClassifier(6, gate="linear").fit(X, y).score(X, y)
    X[:, :6] = 50 * X[:, :6] - 20
    assert SHMClassifier(6, gate="linear").fit(X, y).explain(X).weights.shape == (300, 3, 6)
    model = SHMClassifier(6, gate="linear", layout="per_class").fit(X, y)
    assert model.explain(X).weights.shape == (300, 3, 2) and model.score(X, y) > expected - 0.07


def test_errors():
    X, y = experts(60, 3)
    for model, message in [
        (SHMClassifier(9), "n_outputs must be"),
        (SHMClassifier(5, layout="per_class"), "a multiple of 3"),
        (SHMClassifier(gate="paper"), "needs raw inputs"),
        (SHMClassifier(1, gate_strength=0, C=np.inf), "not separable"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, y)
    X[3, 7] = np.nan
    model = SHMClassifier(6, gate="linear").fit(X, y)
    X[3, 4] = np.nan
    with pytest.raises(ValueError, match="Base output 4 contains NaN"):
        model.predict(X)
