"""The gate must not learn what holds only for the rows of the fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_wine
from sklearn.ensemble import ExtraTreesClassifier, StackingClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import (
    GroupShuffleSplit,
    LeaveOneGroupOut,
    TimeSeriesSplit,
    cross_val_predict,
)
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier
from stacks import SENSORS, Reads, loss, noisy, sensors

from shm_torch import SHMClassifier, SHMStackingClassifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POOL = [("lr", LogisticRegression()), ("nb", GaussianNB())]
BOTH = [("ab", Reads(["a", "b"]))]


def subjects(count, seed, rows=10):
    """Adjacent rows of each subject, who has one label and a place of their own in X."""
    rng = np.random.default_rng(seed)
    centre = rng.normal(size=(count, 6))
    y = centre[:, 0] + centre[:, 1] + 1.2 * rng.normal(size=count) > 0
    X = centre.repeat(rows, 0) + 0.1 * rng.normal(size=(count * rows, 6))
    return X, y.repeat(rows).astype(int), np.arange(count).repeat(rows)


@pytest.mark.parametrize("cv", ["count", "time", "long list", "one split", "prefit", "head alone"])
def test_a_subjects_rows_are_not_memorised(cv):
    (X, y, groups), (*test, _) = subjects(80, 0), subjects(1500, 1, rows=1)
    plain = loss(StackingClassifier(POOL).fit(X, y), *test)
    models, folds = POOL, {"count": 5, "time": TimeSeriesSplit(3), "prefit": "prefit"}.get(cv)
    if cv in ("long list", "one split"):  # only the splits know who is who
        order = np.random.default_rng(0).permutation(len(y))
        X, y, groups = X[order], y[order], groups[order]
        one = GroupShuffleSplit(1, test_size=0.6, random_state=0)
        folds = list((one if cv == "one split" else LeaveOneGroupOut()).split(X, y, groups // 4))
    if cv == "prefit":
        models = [("nb", GaussianNB().fit(*subjects(200, 2, rows=1)[:2]))]
    model = SHMStackingClassifier(models, folds)
    if cv == "head alone":
        held_out = cross_val_predict(GaussianNB(), X, y, method="predict_proba")
        test[0] = np.c_[GaussianNB().fit(X, y).predict_proba(test[0])[:, 1], test[0]]
        model, X = SHMClassifier(1), np.c_[held_out[:, 1], X]
    model.fit(X, y)
    if cv == "one split":  # which leaves any stacker fewer subjects to learn from
        tested = folds[0][1]
        final = LogisticRegression().fit(model.oof_outputs_[tested], y[tested])
        plain = loss(final, model.transform(test[0]), test[1])
    assert loss(model, *test) < plain + 0.08
    assert model.cv_results_["mean_test_score"].max() < model.score(*test) + 0.12


@pytest.mark.parametrize(
    "models", [POOL, [*POOL, ("trees", ExtraTreesClassifier(10, random_state=0))]]
)
def test_oversampled_rows_are_not_memorised(models):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3400, 8))
    y = (X[:, 0] + X[:, 1] + 1.2 * rng.normal(size=3400) > 2.5).astype(int)
    rows = np.r_[0:400, rng.choice(np.flatnonzero(y[:400]), 320)]
    ours, plain = (
        roc_auc_score(y[400:], S(m).fit(X[rows], y[rows]).predict_proba(X[400:])[:, 1])
        for S, m in ((SHMStackingClassifier, models), (StackingClassifier, POOL))
    )
    assert ours > plain - 0.03


def test_discrete_rows_that_repeat_by_nature_still_teach_the_gate():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 2, (1200, 3)).astype(float)
    y = (X[:, 0] != X[:, 1]) ^ (rng.random(1200) < 0.05)
    assert SHMStackingClassifier(POOL).fit(X[:600], y[:600]).score(X[600:], y[600:]) > 0.9


GAPS = np.random.default_rng(0).integers(0, 20, 300).cumsum()
STAMPS = {
    "gaps and repeats": GAPS,
    "falling": -GAPS,
    "rough seconds": GAPS + np.random.default_rng(1).normal(0, 100, 300),
    "text": pd.to_datetime(GAPS, unit="D").strftime("%Y-%m-%d"),
    "holes": np.where(GAPS % 9, GAPS, np.nan),
}


@pytest.mark.parametrize("stamp", STAMPS)
def test_columns_that_follow_the_rows_are_left_out_unless_named(stamp):
    X, y = noisy(300)
    X, y = X.iloc[np.argsort(y)].assign(stamp=STAMPS[stamp]), np.sort(y)
    stacker, head = SHMStackingClassifier(BOTH, 2, gate="linear"), SHMClassifier(1, gate="linear")
    for model in (stacker, head):
        assert "rows' order" in model.fit(X, y).gate_report_["stamp"]
    assert stacker.set_params(gate_features=["stamp"]).fit(X, y).gate_report_.used == ["stamp"]


def test_a_counter_that_a_model_reads_is_suspect_only_if_the_labels_follow_it():
    X, y = noisy(300)
    model = SHMStackingClassifier(POOL[1:], 2, gate="linear")
    assert "id" in model.fit(X.assign(id=GAPS), y).gate_report_.used
    with pytest.warns(UserWarning, match="'id' numbers the rows.*gate_features"):
        model.fit(X.iloc[np.argsort(y)].assign(id=GAPS), np.sort(y))
    assert "id" not in model.gate_report_.used


def test_a_sorted_column_that_a_model_reads_is_kept():
    X, y, side = sensors()
    X["age"] = 30 * side + np.random.default_rng(0).integers(20, 50, 600)
    order = np.argsort(X.age[:300].to_numpy())
    model = SHMStackingClassifier([*SENSORS, ("age", Reads(["age"]))], gate="linear")
    assert model.fit(X.iloc[order], y[order]).gate_report_.used == ["a", "b", "age"]


@pytest.mark.parametrize("form", ["amount", "noisy", "word", "gap", "array"])
def test_an_unread_column_that_gives_the_label_away_is_named_and_left_out(form):
    (X, y), rng = noisy(400), np.random.default_rng(1)
    X["refund"] = {
        "noisy": y + 0.5 * rng.normal(size=400),
        "word": np.where(y * (rng.random(400) < 0.7), "paid", "open"),
        "gap": np.where(y, rng.random(400), np.nan),
    }.get(form, y * rng.uniform(10, 50, 400))
    name, pick = ("refund", ["a", "b"]) if form != "array" else (2, [0, 1])
    models = [("lr", make_pipeline(make_column_transformer(("passthrough", pick)), POOL[0][1]))]
    model, X = SHMStackingClassifier(models, 2, gate="linear"), X.to_numpy() if name == 2 else X
    with pytest.warns(UserWarning, match=f"reads column {name!r}.*gate_features"):
        assert model.fit(X, y).gate_report_.used == pick
    assert model.set_params(gate_features=[name]).fit(X, y).gate_report_.used == [name]


def test_the_head_alone_names_such_a_column():
    X, y = noisy(300)
    with pytest.warns(UserWarning, match="'refund' predicts the label.*gate_features"):
        SHMClassifier(1, gate="linear").fit(X.assign(refund=y * (1 + X.b.abs())), y)


@pytest.mark.parametrize(
    "model",
    [
        DecisionTreeClassifier(max_depth=1),
        make_pipeline(SelectKBest(k=1), GaussianNB()),
        GaussianNB(),
    ],
)
def test_columns_that_a_model_is_given_are_not_suspected(model):
    X, y = load_wine(return_X_y=True, as_frame=True)  # sorted by class, too
    stacker = SHMStackingClassifier([("model", model)], 2, gate="linear").fit(X, y)
    assert stacker.gate_report_.used == list(X)


@settings(max_examples=6, phases=[Phase.generate])
@given(
    seed=st.integers(0, 999),
    junk=st.integers(0, 8),
    structure=st.sampled_from(["sorted", "copies", "subjects"]),
)
def test_on_random_frames_the_log_loss_stays_close_to_plain_stackings(seed, junk, structure):
    rng = np.random.default_rng(seed)
    X, y = noisy(1800, seed)
    X = X.assign(**{f"junk{j}": rng.normal(size=1800) for j in range(junk)})
    X["shop"] = [f"shop {n}" for n in rng.integers(0, rng.choice([3, 40]), 1800)]
    rows = {
        "sorted": np.argsort(y[:300]),
        "copies": rng.permutation(np.r_[0:300, rng.choice(100, 300)]),
        "subjects": np.arange(100).repeat(6),
    }[structure]
    train = X.iloc[rows].assign(id=rng.integers(0, 9, len(rows)).cumsum())
    if structure == "subjects":
        train[["a", "b"]] += 0.05 * rng.normal(size=(len(rows), 2))
    test = X[300:].assign(id=np.arange(1500) + 9000), y[300:]
    plain = loss(StackingClassifier(SENSORS).fit(train, y[rows]), *test)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # leaving a suspect column out must be enough
        ours = loss(SHMStackingClassifier(SENSORS).fit(train, y[rows]), *test)
    assert ours < plain + 0.05
