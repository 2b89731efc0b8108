import numpy as np
import pytest
from helpers import close
from scipy.special import softmax
from sklearn.calibration import calibration_curve
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.svm import SVC

from shm_torch import SHMClassifier
from shm_torch.estimators import heads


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
    assert model.best_params_["gate"] == "rbf"
    assert (proba.argmax(1) == model.predict(X_test)).all()
    close(*calibration_curve(y_test == 1, proba[:, 1], n_bins=5, strategy="quantile"), 0.07)


@pytest.mark.parametrize("gate", ["linear", "rbf", "offset", "paper"])
def test_the_stored_planes_are_the_ones_that_were_validated(gate):
    X, y = experts(300)
    split = [(np.arange(300), np.arange(0, 300, 2))]
    model = SHMClassifier(2, gate=gate, gate_strength=0.5, C=2.0, cv=split).fit(X, y)
    results = model.cv_results_
    assert len(results["params"]) == 1 and model.best_params_["C"] == 2.0
    margins = (model.decision_function(X[::2]) - model.constant_[0, -1]) / results["blend_weight"][
        0
    ]
    close((1 - (2 * y[::2] - 1) * margins).clip(0).mean(), results["mean_test_hinge_loss"][0])
    assert np.mean((margins > 0) == y[::2]) == pytest.approx(results["mean_test_score"][0])


def test_set_values_are_used_as_given():
    X, y = experts(200)
    train, test = np.arange(120), np.arange(120, 200)
    model = SHMClassifier(2, gate_strength=0, C=0.3, cv=[(train, test)]).fit(X, y)
    outputs, signs = 2 * X[:, :2] - 1, 2 * y - 1
    svc = SVC(kernel="linear", C=0.3, tol=1e-10)
    held_out = svc.fit(outputs[train], y[train]).decision_function(outputs[test])
    close(
        model.cv_results_["mean_test_hinge_loss"], (1 - signs[test] * held_out).clip(0).mean(), 1e-6
    )
    scaled = model.cv_results_["blend_weight"] * svc.fit(outputs, y).decision_function(outputs)
    close(model.decision_function(X), scaled + model.constant_[0, -1], 1e-5)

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


def test_splitting_the_batch_changes_nothing(monkeypatch):
    X, y = experts(150, 3)
    whole = SHMClassifier(6).fit(X, y).decision_function(X)
    monkeypatch.setattr(heads, "BATCH_ENTRIES", 1)
    close(SHMClassifier(6).fit(X, y).decision_function(X), whole, 1e-5)


def test_scores_that_are_not_probabilities_are_shared_by_all_classes():
    X, y = experts(300, 3)
    expected = SHMClassifier(6, gate="linear").fit(X, y).predict(X)
    X[:, :6] = 50 * X[:, :6] - 20
    assert SHMClassifier(6, gate="linear").fit(X, y).explain(X).weights.shape == (300, 3, 6)
    model = SHMClassifier(6, gate="linear", layout="per_class").fit(X, y)
    assert model.explain(X).weights.shape == (300, 3, 2) and model.score(X, expected) > 0.9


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
