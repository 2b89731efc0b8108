"""Data as people have it."""

import tracemalloc
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_iris, make_classification, make_multilabel_classification
from sklearn.ensemble import RandomForestClassifier, StackingClassifier
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import PredefinedSplit, ShuffleSplit, TimeSeriesSplit
from sklearn.multiclass import OneVsRestClassifier, OutputCodeClassifier
from sklearn.naive_bayes import GaussianNB, MultinomialNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from shm_torch import SHMClassifier, SHMStackingClassifier
from shm_torch.estimators import classifier

POOL = [("lr", LogisticRegression(max_iter=500)), ("nb", GaussianNB())]


class Reader(ClassifierMixin, BaseEstimator):
    """Takes one column of a frame as its probability, and insists on the frame's own type."""

    def __init__(self, column, kind):
        self.column, self.kind = column, kind

    def fit(self, X, y):
        self.classes_ = np.unique(y)
        return self

    def predict_proba(self, X):
        assert type(X) is self.kind and X.shape[1] == 14
        p = np.asarray(X[self.column].to_numpy())
        return np.column_stack([1 - p, p])


def messy(library, rows, seed, regions=("north", "south")):
    """Model a is right in the north and b elsewhere. Each is a coin flip outside its region."""
    rng = np.random.default_rng(seed)
    y, region = rng.integers(0, 2, rows), rng.choice(regions, rows)

    def holes(values):
        return [None if rng.random() < 0.1 else value for value in np.asarray(values).tolist()]

    days = [date(2020, 1, 1) + timedelta(int(day)) for day in rng.integers(0, 999, rows)]
    columns = {
        "a": np.where(region == "north", y, rng.integers(0, 2, rows)) * 0.8 + 0.1,
        "b": np.where(region != "north", y, rng.integers(0, 2, rows)) * 0.8 + 0.1,
        "region": region.tolist(),
        "note": [f"free text {value}" for value in rng.random(rows)],
        "colour": holes(rng.choice(["red", "blue", f"new{seed}"], rows)),
        "flag": holes(rng.random(rows) < 0.5),
        "count": holes(rng.integers(0, 9, rows)),
        "day": holes(days),
        "wait": holes([timedelta(hours=int(hours)) for hours in rng.integers(0, 9, rows)]),
        "id": np.arange(rows) + 1000 * seed,
        "key": [f"user-{seed}-{row}" for row in range(rows)],
        "constant": np.ones(rows),
        "empty": np.full(rows, np.nan),
        "size": np.where(rng.random(rows) < 0.1, np.nan, rng.normal(size=rows)),
    }
    if library is pl:
        return pl.DataFrame(columns).with_columns(pl.col("colour").cast(pl.Categorical)), y
    frame = pd.DataFrame(columns).astype(
        {"colour": "category", "flag": "boolean", "count": "Int64", "note": "string"}
    )
    return frame.assign(day=pd.to_datetime(frame["day"], utc=True)), y


def readers(library, **options):
    return SHMStackingClassifier([(c, Reader(c, library.DataFrame)) for c in "ab"], 3, **options)


@pytest.mark.parametrize("library", [pd, pl])
def test_messy_frames(library):
    (X, y), (X_test, y_test) = messy(library, 300, 0), messy(library, 300, 1)
    model = readers(library).fit(X, y)
    assert model.score(X_test, y_test) > 0.97  # without the text column, 75% is the limit
    dropped = [name for name in X.columns if name not in model.gate_report_.used]
    assert dropped == ["note", "id", "key", "constant", "empty"]
    weights, north = model.explain(X_test).weights, X_test["region"].to_numpy() == "north"
    assert ((weights[:, 0] > weights[:, 1]) == north).mean() > 0.95
    unseen, _ = messy(library, 20, 2, regions=["east"])
    with pytest.warns(UserWarning, match="match no category"):
        close(model.predict_proba(unseen).sum(1), 1)
        close(model.predict_proba(unseen[:1]), model.predict_proba(unseen)[:1])


@pytest.mark.parametrize(
    ("features", "sees_region"),
    [
        (["region"], True),
        ("region", True),
        ([2, 4], True),
        (make_column_transformer((OneHotEncoder(), ["region"])), True),
        (["size", "id"], False),
        ([], False),
    ],
)
def test_gate_features(features, sees_region):
    model = readers(pd, gate_features=features).fit(*messy(pd, 200, 0))
    score = model.score(*messy(pd, 300, 1))
    assert score > 0.97 if sees_region else 0.65 < score < 0.85


@pytest.mark.parametrize("library", [pd, pl])
def test_the_head_takes_frames_too(library):
    model = SHMClassifier(2, gate_features=["region"]).fit(*messy(library, 200, 0))
    X, y = messy(library, 200, 1)
    assert model.score(X, y) > 0.97 and model.explain(X).names == ["a", "b"]


@pytest.mark.parametrize("library", [pd, pl])
def test_the_head_alone_refuses_renamed_or_reordered_columns(library):
    X, y = messy(library, 60, 0)
    renamed = X.rename(columns={"size": "big"}) if library is pd else X.rename({"size": "big"})
    model = SHMClassifier(2, gate="linear").fit(X, y)
    with pytest.raises(ValueError, match="same order"):
        model.predict(X[list(X.columns)[::-1]])
    with pytest.raises(ValueError, match=r"unseen at fit time:\n- big|renamed"):
        model.predict(renamed)


def test_reordered_columns_with_numbers_for_names():
    X, y = load_iris(return_X_y=True)
    model = SHMClassifier(2, gate="linear").fit(pd.DataFrame(X), y)
    with pytest.raises(ValueError, match="renamed or reordered"):
        model.predict(pd.DataFrame(X)[[3, 2, 1, 0]])


@pytest.mark.parametrize(("dtype", "kind"), [("boolean", "b"), ("Int64", "i"), ("string", "O")])
def test_nullable_labels_keep_their_type(dtype, kind):
    X, y = load_iris(return_X_y=True)
    labels = pd.Series(y > 0).astype(dtype)
    predicted = SHMStackingClassifier(POOL, gate="linear").fit(X, labels).predict(X)
    assert predicted.dtype.kind == kind and predicted.tolist() == labels.tolist()


def test_very_wide_sparse_input_is_never_dense():
    rng = np.random.default_rng(0)
    y, rows = rng.integers(0, 2, 1000), np.repeat(np.arange(1000), 8)
    columns = np.where(
        np.arange(8000) % 8 < 3,
        rng.integers(0, 30, 8000) + 20 * y[rows],
        rng.integers(0, 300_000, 8000),
    )
    X = sparse.coo_matrix((np.ones(8000), (rows, columns)), (1000, 300_000))
    tracemalloc.start()
    model = SHMStackingClassifier([("nb", MultinomialNB(alpha=0.01))], 2).fit(X, y)
    accuracy, (_, peak) = model.score(X, y), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert accuracy > 0.9 and peak < 0.05 * 8 * 1000 * 300_000


def test_a_list_of_documents():
    rng = np.random.default_rng(0)
    words = {"sport": ["goal", "team", "the", "win"], "food": ["salt", "oven", "the", "win"]}
    y = rng.choice(list(words), 120).tolist()
    documents = [" ".join(rng.choice(words[label], 5)) for label in y]
    models = [
        (name, make_pipeline(TfidfVectorizer(), m))
        for name, m in [POOL[0], ("nb", MultinomialNB())]
    ]
    model = SHMStackingClassifier(models, 3).fit(documents, y)
    assert model.predict(["the goal team", "oven salt and unknown words"]).tolist() == [
        "sport",
        "food",
    ]


class Reversed:
    def __init__(self, model):
        self.model, self.classes_ = model, model.classes_[::-1]

    def predict_proba(self, X):
        return self.model.predict_proba(X)[:, ::-1]


@pytest.mark.parametrize("classes", [2, 3])
def test_prefit_classes_in_another_order(classes):
    X, y = load_iris(return_X_y=True)
    y = np.array(["b", "c", "a"])[y % classes]
    base = GaussianNB().fit(X[::2], y[::2])
    plain, turned = (
        SHMStackingClassifier([("nb", m)], "prefit").fit(X[1::2], y[1::2])
        for m in (base, Reversed(base))
    )
    close(turned.predict_proba(X), plain.predict_proba(X))
    assert plain.estimators_[0] is base


def test_prefit_models_that_lack_a_class():
    X, y = load_iris(return_X_y=True)
    models = [
        ("nb", GaussianNB().fit(X[:100:2], y[:100:2])),
        ("ridge", RidgeClassifier().fit(X[50::2], y[50::2])),
    ]
    model = SHMStackingClassifier(models, "prefit").fit(X[1::2], y[1::2])
    close(model.transform(X)[:, 2], 0, 0)
    assert model.score(X, y) > 0.9
    with pytest.raises(ValueError, match=r"'nb' has the classes \[0, 1\]"):
        model.fit(X, y + 5)


@pytest.mark.parametrize("members", [1, 2])
def test_a_class_rarer_than_the_folds(members):
    X, y = load_iris(return_X_y=True)
    X, y = X[: 100 + members], y[: 100 + members]
    model = SHMStackingClassifier(POOL).fit(X, y)
    assert model.predict_proba(X).shape == (len(X), 3) and model.score(X, y) > 0.97


def test_one_percent_positives():
    X, y = make_classification(40_000, 6, n_informative=4, weights=[0.99], flip_y=0, random_state=0)
    train, test = slice(3000), slice(3000, None)
    fixed = SHMStackingClassifier(POOL, gate="linear", gate_strength=0.3, C=1.0)
    models = StackingClassifier(POOL), SHMStackingClassifier(POOL), fixed
    plain, *ours = (m.fit(X[train], y[train]).predict_proba(X[test])[:, 1] for m in models)
    for p in ours:
        assert roc_auc_score(y[test], p) > roc_auc_score(y[test], plain) and 0.005 < p.mean() < 0.02
    balanced = SHMStackingClassifier(POOL, class_weight="balanced").fit(X[train], y[train])
    assert balanced.predict(X[test])[y[test] == 1].mean() > 0.6


@pytest.fixture
def inner_splits(monkeypatch):
    seen, new_head = [], classifier.new_head

    def watched(estimator, rows, *more):
        seen.extend(rows.folds.splits)
        return new_head(estimator, rows, *more)

    monkeypatch.setattr(classifier, "new_head", watched)
    return seen


@pytest.mark.parametrize(
    ("cv", "in_time_order"),
    [
        (TimeSeriesSplit(4, gap=3), True),
        (TimeSeriesSplit(2), True),
        (PredefinedSplit([-1] * 120 + [0] * 120), True),
        (ShuffleSplit(3, test_size=0.3, random_state=0), False),
    ],
)
def test_splitters_that_leave_rows_out(cv, in_time_order, inner_splits):
    X, y = make_classification(400, 6, class_sep=1.5, random_state=0)
    assert SHMStackingClassifier(POOL, cv).fit(X[:240], y[:240]).score(X[240:], y[240:]) > 0.88
    assert inner_splits
    assert all(train.max() < test.min() for train, test in inner_splits) == in_time_order


def test_the_search_keeps_groups_whole(inner_splits):
    X, y = make_classification(120, random_state=0)
    groups = np.arange(120) % 11
    SHMStackingClassifier(POOL, gate="linear").fit(X, y, groups=groups)
    assert inner_splits and not any({*groups[a]} & {*groups[b]} for a, b in inner_splits)


@pytest.mark.parametrize("classes", [2, 3])
def test_models_without_probabilities(classes):
    X, y = load_iris(return_X_y=True)
    y = y.clip(3 - classes)
    models = [
        ("scores", RidgeClassifier()),
        ("votes", OutputCodeClassifier(GaussianNB(), code_size=4, random_state=0)),
        ("regressor", LinearRegression()),
    ]
    model = SHMStackingClassifier(models, 3).fit(X[::2], y[::2])
    assert model.stack_method_ == ["decision_function", "predict", "predict"]
    assert model.score(X[1::2], y[1::2]) > 0.9


def test_a_model_that_returns_nan_is_named():
    class Broken(GaussianNB):
        def predict_proba(self, X):
            return super().predict_proba(X) * np.nan

    with pytest.raises(ValueError, match="'faulty' returned NaN"):
        SHMStackingClassifier([*POOL, ("faulty", Broken())]).fit(*load_iris(return_X_y=True))


def test_multilabel_with_a_label_that_never_occurs():
    X, Y = make_multilabel_classification(400, n_classes=3, length=200, random_state=0)
    Y = np.column_stack([Y, np.zeros(400, dtype=int)])
    models = [
        ("forest", RandomForestClassifier(10, random_state=0)),
        ("ovr", OneVsRestClassifier(POOL[0][1])),
    ]
    with pytest.warns(UserWarning, match="present in all training examples"):
        model = SHMStackingClassifier(models, 3).fit(X[:250], Y[:250])
    predicted, proba = model.predict(X[250:]), model.predict_proba(X[250:])
    assert (predicted == (proba > 0.5)).all() and not predicted[:, 3].any()
    assert (predicted == Y[250:]).mean() > 0.9
