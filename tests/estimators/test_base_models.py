"""Base models as people have them, and what users of other stackers look for."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import close
from sklearn.datasets import load_iris
from sklearn.ensemble import StackingClassifier, VotingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_val_predict
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils import estimator_html_repr
from xgboost import XGBClassifier

from shm_torch import SHMStackingClassifier

X, y = load_iris(return_X_y=True)
NB = [("nb", GaussianNB())]


def stacker(models, cv=2):
    return SHMStackingClassifier(models, cv, gate_strength=0)


@pytest.mark.parametrize("names", [["a", "b", "c"], [1, 2, 3], [0, 2, 7]])
@pytest.mark.parametrize("prefit", [False, True])
def test_fitted_models_may_know_labels_or_indices(names, prefit):
    labels, expected = np.array(names)[y], GaussianNB().fit(X[::2], y[::2]).predict_proba(X)
    models = [
        ("labels", FrozenEstimator(GaussianNB().fit(X[::2], labels[::2]))),
        ("indices", make_pipeline(FrozenEstimator(GaussianNB().fit(X[::2], y[::2])))),
        ("two", FrozenEstimator(GaussianNB().fit(X[:100], labels[:100]))),
    ]
    model = stacker(models, "prefit") if prefit else stacker(models + NB)
    outputs = model.fit(X[1::2], labels[1::2]).transform(X)
    close(outputs[:, :6], np.hstack([expected, expected]))
    close(model.oof_outputs_[:, :9], outputs[1::2, :9])
    assert (outputs[:100, 6:9].argmax(1) == y[:100]).all() and model.score(X, labels) > 0.9


@pytest.mark.parametrize("target", [np.array([3, 4, 5])[y], y])
def test_a_prefit_regressor_predicts_on_the_scale_that_it_learnt(target):
    model = stacker([("ridge", Ridge().fit(X[::2], target[::2]))], "prefit")
    assert model.fit(X[1::2], y[1::2] + 3).score(X, y + 3) > 0.93
    close(model.transform(X)[:, 0], model.estimators_[0].predict(X))


def test_a_balanced_model_does_not_over_predict_a_rare_class():
    def sample(counts, seed):
        labels = np.repeat([0, 1, 2], counts)
        return np.random.default_rng(seed).normal(size=(len(labels), 3)) + np.eye(3)[labels], labels

    train, test = sample([1000, 1000, 15], 0), sample([3000, 3000, 45], 1)
    models = [("lr", LogisticRegression(class_weight="balanced"))]
    plain = StackingClassifier(models).fit(*train).score(*test)
    assert models[0][1].fit(*train).score(*test) < plain - 0.05
    assert SHMStackingClassifier(models).fit(*train).score(*test) > plain - 0.015


def test_one_against_one_scores_land_on_their_classes():
    model = stacker([("svc", SVC(decision_function_shape="ovo"))]).fit(X, y)
    assert np.mean(model.transform(X).argmax(1) == model.estimators_[0].predict(X)) > 0.99


@pytest.mark.filterwarnings("ignore:The scoring")
def test_weights_reach_models_through_params():
    weight, grid = 1.0 + 8 * y, {"var_smoothing": [1e-9]}
    steps = make_pipeline(StandardScaler(), GaussianNB())
    models = [
        ("search", GridSearchCV(GaussianNB(), grid, cv=2)),
        ("vote", VotingClassifier(NB, voting="soft")),
        ("steps", GridSearchCV(steps, {"gaussiannb__var_smoothing": [1e-9]}, cv=2)),
    ]
    expected = GaussianNB().fit(X, y, weight).predict_proba(X)
    close(stacker(models).fit(X, y, weight).transform(X), np.tile(expected, 3), 1e-6)


@pytest.mark.parametrize(
    "model",
    [GridSearchCV(KNeighborsClassifier(), {"p": [2]}, cv=2), OneVsRestClassifier(GaussianNB())],
)
def test_params_that_refuse_weights_bring_a_warning(model):
    with pytest.warns(UserWarning, match="'wrapped' takes no sample_weight"):
        assert stacker([("wrapped", model)]).fit(X, y, 1.0 + y).score(X, y) > 0.9


@pytest.mark.parametrize("routing", [False, True])
def test_early_stopping(routing):
    model = XGBClassifier(n_estimators=50, early_stopping_rounds=1, learning_rate=1, n_jobs=1)
    arguments = {"eval_set": [(X[::5], y[::-5])], "verbose": False}
    with sklearn.config_context(enable_metadata_routing=routing):
        if routing:
            model.set_fit_request(eval_set=True, verbose=True)
        else:
            arguments = {f"xgb__{name}": value for name, value in arguments.items()}
        fitted = stacker([("xgb", model)]).fit(X, y, **arguments).estimators_[0]
    assert fitted.get_booster().num_boosted_rounds() < 5


def test_the_out_of_fold_outputs():
    expected = cross_val_predict(GaussianNB(), X, y, cv=5, method="predict_proba")
    close(stacker(NB, 5).fit(X, y).oof_outputs_, expected)
    order = np.random.default_rng(0).permutation(150)
    outputs = stacker(NB, TimeSeriesSplit(2)).fit(X[order], y[order]).oof_outputs_
    assert np.isnan(outputs[:50]).all() and np.isfinite(outputs[50:]).all()


def test_the_diagram_shows_the_models_side_by_side():
    models = [*NB, ("lr", LogisticRegression(max_iter=500))]
    expected = estimator_html_repr(StackingClassifier(models)).count('sk-parallel-item"')
    for model in (stacker(models), stacker(models).fit(X, y)):
        html = estimator_html_repr(model)
        assert html.count('sk-parallel-item"') == expected > 2 and "SHMClassifier" in html


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SHMStackingClassifier(NB, final_estimator=GaussianNB()), "always the SHM head"),
        (lambda: SHMStackingClassifier(NB, GaussianNB(), cv=3), "always the SHM head"),
        (lambda: SHMStackingClassifier(NB, GaussianNB()).fit(X, y), "no final_estimator"),
        (lambda: SHMStackingClassifier(NB, passthrough=True), "Drop passthrough.*gate_features"),
        (lambda: stacker(NB).set_params(final_estimator__C=1), "Drop final_estimator"),
        (lambda: stacker(NB).fit(X, y, eval_set=[]), "nb__eval_set"),
    ],
)
def test_arguments_of_other_stackers_are_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
@pytest.mark.parametrize("container", [list, pd.Series])
def test_a_missing_label_is_named(gap, container):
    labels = container([gap if row == 7 else "abc"[label] for row, label in enumerate(y)])
    with pytest.raises(ValueError, match=r"Input y .* missing label .* row 7"):
        stacker(NB).fit(X, labels)
