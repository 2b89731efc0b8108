import pickle

import joblib
import numpy as np
import pytest
import sklearn
from helpers import close
from lightgbm import LGBMClassifier
from sklearn.base import clone
from sklearn.datasets import load_iris, make_classification
from sklearn.ensemble import StackingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils import estimator_checks
from xgboost import XGBClassifier

from shm_torch import SHMClassifier, SHMStackingClassifier


def pool():
    return [
        ("lr", LogisticRegression(max_iter=1000)),
        ("tree", DecisionTreeClassifier(max_depth=3, random_state=0)),
    ]


@pytest.mark.filterwarnings("ignore::UserWarning")  # its data are noise, or give the labels away
@estimator_checks.parametrize_with_checks(
    [
        SHMClassifier(),
        SHMClassifier(1, gate="linear"),
        SHMStackingClassifier(pool(), 2, gate="linear"),
    ],
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("method", ["auto", "predict"])
@pytest.mark.parametrize("classes", [2, 3])
def test_the_same_surface_as_stacking_classifier(classes, method):
    X, y = load_iris(return_X_y=True, as_frame=True)
    y = np.array(["a", "b", "c"])[y % classes]
    models = [*pool(), ("gone", "drop"), ("svm", LinearSVC(random_state=0))]
    ours, theirs = (
        c(models, stack_method=method).fit(X, y)
        for c in (SHMStackingClassifier, StackingClassifier)
    )
    close(ours.transform(X), theirs.transform(X))
    assert ["shm" + name for name in theirs.get_feature_names_out()] == list(
        ours.get_feature_names_out()
    )
    assert list(ours.named_estimators_) == list(theirs.named_estimators_)
    assert ours.named_estimators_.gone == "drop" and ours.stack_method_ == theirs.stack_method_
    assert list(ours.feature_names_in_) == list(X) and list(ours.classes_) == list(theirs.classes_)
    assert ours.set_output(transform="pandas").transform(X).columns[0].startswith("shmstacking")
    assert ours.score(X, y) > 0.9 and not hasattr(models[0][1], "coef_")


def test_nested_parameters_in_a_grid_search_over_a_pipeline():
    X, y = make_classification(150, random_state=0)
    models = pool()
    stacker = SHMStackingClassifier(models, 3, gate="linear").set_params(tree=GaussianNB(), lr__C=3)
    assert stacker.get_params()["lr__C"] == 3 and isinstance(models[1][1], DecisionTreeClassifier)
    grid = {
        "shmstackingclassifier__lr__C": [1e-3],
        "shmstackingclassifier__tree": ["drop", GaussianNB()],
    }
    search = GridSearchCV(make_pipeline(StandardScaler(), stacker), grid, cv=2, scoring="roc_auc")
    assert search.fit(X, y).best_score_ > 0.8
    assert search.best_estimator_[-1].named_estimators_.lr.C == 1e-3


def test_the_head_as_a_final_estimator():
    X, y = load_iris(return_X_y=True)
    model = StackingClassifier(pool(), SHMClassifier(n_outputs=6), passthrough=True).fit(
        X[::2], y[::2]
    )
    assert model.score(X[1::2], y[1::2]) > 0.9
    assert model.final_estimator_.explain(model.transform(X)).weights.shape == (150, 3, 2)


def test_boosting_libraries_with_text_labels_and_pickles(tmp_path):
    X, y = load_iris(return_X_y=True)
    y = np.array(["x", "y", "z"], dtype=object)[y]
    y[0] = "a single row"
    models = [
        ("xgb", XGBClassifier(n_estimators=10, n_jobs=1)),
        ("lgbm", LGBMClassifier(n_estimators=10, n_jobs=1, verbose=-1)),
    ]
    model = SHMStackingClassifier(models, 3).fit(X, y)
    assert model.score(X, y) > 0.93
    joblib.dump(model, tmp_path / "model")
    for restored in (pickle.loads(pickle.dumps(model)), joblib.load(tmp_path / "model", "r")):
        close(restored.predict_proba(X), model.predict_proba(X), 0)


def test_jobs_change_nothing_and_only_verbose_prints(capfd):
    X, y = make_classification(120, random_state=0)
    model = SHMStackingClassifier(pool(), 3).fit(X, y)
    assert capfd.readouterr() == ("", "")
    other = clone(model).set_params(n_jobs=2, verbose=1).fit(X, y)
    assert "8/8" in capfd.readouterr().err
    close(other.decision_function(X), model.decision_function(X))


def test_the_seed_reaches_the_head():
    X, y = make_classification(40, random_state=0)
    first, again, other = (
        SHMStackingClassifier(pool(), 2, gate_strength=0, random_state=seed)
        .fit(X, y)
        .final_estimator_.head_.random_state
        for seed in (0, 0, np.random.RandomState(1))
    )
    assert first == again != other


@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform,
    ],
)
def test_the_checks_that_scikit_learn_keeps_for_its_own_estimators(check):
    check("stacker", SHMStackingClassifier(pool(), 2, gate_strength=0))


def test_groups_and_weights_are_routed():
    X, y = make_classification(120, random_state=0)
    groups, weight, seen = np.arange(120) // 10, 1.0 + 8 * y, []

    class Watched(GroupKFold):
        def split(self, X, y=None, groups=None):
            seen.append(len(groups))
            return super().split(X, y, groups)

    with sklearn.config_context(enable_metadata_routing=True):
        models = [
            ("nb", GaussianNB().set_fit_request(sample_weight=True)),
            ("knn", KNeighborsClassifier()),
        ]
        stacker = SHMStackingClassifier(models, Watched(3), gate="linear").set_score_request(
            sample_weight=False
        )
        params = {"groups": groups, "sample_weight": weight}
        found = cross_validate(
            stacker, X, y, cv=GroupKFold(2), params=params, return_estimator=True
        )
    assert seen == [60, 60]
    assert all(m.named_estimators_.nb.class_prior_[1] > 0.8 for m in found["estimator"])


def test_weights_reach_pipelines_and_warn_where_they_cannot():
    X, y = make_classification(120, random_state=0)
    models = [
        ("nb", make_pipeline(StandardScaler(), GaussianNB())),
        ("knn", KNeighborsClassifier()),
    ]
    with pytest.warns(UserWarning, match="'knn' takes no sample_weight"):
        model = SHMStackingClassifier(models, 3, gate="linear").fit(X, y, 1.0 + 8 * y)
    assert model.named_estimators_.nb[-1].class_prior_[1] > 0.85


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": []}, "at least one"),
        ({"estimators": [GaussianNB()]}, "pairs"),
        ({"estimators": [("a", GaussianNB())] * 2}, "distinct"),
        ({"estimators": [("cv", GaussianNB())]}, "Rename"),
        ({"stack_method": "decision_function"}, "'tree' does not implement"),
        ({"gate": "tree"}, "gate must be"),
        ({"C": -1}, "C must be"),
        ({"gate_strength": "strong"}, "gate_strength must be"),
        ({"cv": 1}, "at least 2"),
        ({"gate_features": [99]}, "gate_features"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        SHMStackingClassifier(**{"estimators": pool()} | options).fit(*load_iris(return_X_y=True))
