"""`time_column` and `update`."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import ROOT, close
from sklearn.base import BaseEstimator, clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from shm_torch import SHMClassifier, SHMStackingClassifier, SHMStackingRegressor


def days(first, last, good):
    """Ten rows a day, in no order. Only the `good` one of the columns a and b follows y."""
    rng = np.random.default_rng(first)
    day = rng.permutation(np.arange(first, last).repeat(10))
    y = rng.normal(size=len(day))
    noise = {name: 0.3 if name in good else 2 for name in "ab"}
    columns = {name: y + size * rng.normal(size=len(y)) for name, size in noise.items()}
    return pd.DataFrame({"day": day, **columns}), y


X, y = days(0, 30, "ab")


def reading(column, model):
    return make_pipeline(make_column_transformer(("passthrough", [column])), model)


def regressor(**options):
    models = [(name, reading(name, Ridge())) for name in "ab"]
    return SHMStackingRegressor(models, time_column="day", gate_strength=0).set_params(**options)


def classifier(**options):
    models = [(name, reading(name, LogisticRegression())) for name in "ab"]
    return SHMStackingClassifier(models, time_column="day", gate_strength=0, **options)


def alone(**options):
    return SHMClassifier(time_column="day", gate_strength=0, **options)


@pytest.fixture(scope="module")
def fitted():
    return regressor().fit(X, y)


class Watches(BaseEstimator):
    """Predicts the last day that it trained on, or NaN for a row whose store it has seen."""

    def fit(self, X, y):
        self.last_, self.stores_ = X["day"].max(), set(X.get("store", []))
        return self

    def predict(self, X):
        seen = X["store"].isin(self.stores_) if "store" in X else np.zeros(len(X), bool)
        return np.where(seen, np.inf, self.last_)


@pytest.mark.filterwarnings("ignore:Base model")
@pytest.mark.parametrize("cv", [4, TimeSeriesSplit(6)])
def test_out_of_fold_outputs_go_forwards(cv):
    model = regressor(estimators=[("last", Watches())], cv=cv).fit(X, X.day + y)
    last = model.oof_outputs_[:, 0]
    tested = ~np.isnan(last)
    assert (last < X.day)[tested].all() and tested[X.day > 5].all() and not tested[X.day < 4].any()
    assert model.estimators_[0].last_ == 29


@pytest.mark.filterwarnings("ignore:Base model")
@pytest.mark.parametrize("store", [X.index % 7, X.day // 4])
def test_groups_stay_apart_in_time(store):
    class Checks(Watches):
        def predict(self, X):
            found = super().predict(X)
            return found if np.isfinite(found).all() else np.full(len(X), 99)

    model = regressor(estimators=[("last", Checks())])
    last = model.fit(X.assign(store=store), X.day + y, groups=store).oof_outputs_[:, 0]
    assert (last < X.day)[X.day > 5].all()


def test_the_time_neither_gates_nor_reaches_a_model_that_does_not_ask(fitted):
    model = regressor(estimators=[("ridge", Ridge())]).fit(X, y)
    assert list(model.estimators_[0].feature_names_in_) == model.gate_report_.used == ["a", "b"]
    assert model.gate_report_["day"] == "left out: it names the time"
    close(model.predict(X[["a", "b"]]), model.predict(X), 0)


def dated(frame):
    return frame.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(frame.day, "D"))


@pytest.mark.parametrize(
    "convert",
    [
        dated,
        lambda frame: dated(frame).astype({"day": str}),
        lambda frame: dated(frame).assign(day=lambda rows: rows.day.dt.date),
        lambda frame: dated(frame).assign(day=lambda rows: rows.day.dt.to_period("D")),
        lambda frame: dated(frame).assign(day=lambda rows: rows.day.dt.tz_localize("Asia/Tokyo")),
        lambda frame: pl.DataFrame({name: np.array(each) for name, each in dated(frame).items()}),
    ],
)
def test_dates_of_every_form_give_what_numbers_do(convert):
    (new, outcomes), model = days(30, 35, "a"), regressor(estimators=[("ridge", Ridge())])
    found, expected = (
        model.fit(form(X), y).update(form(new), outcomes).predict(form(new))
        for form in (convert, pd.DataFrame)
    )
    close(found, expected, 1e-6)


def test_an_array_with_a_task_and_a_time():
    table = np.c_[X, X.index % 3]
    model = regressor(estimators=[("ridge", Ridge())], time_column=0, task_column=-1)
    target = y + 3 * table[:, -1]
    assert model.fit(table, target).update(table[:50], target[:50]).score(table, target) > 0.95
    assert model.estimators_[0].n_features_in_ == 2


@pytest.mark.parametrize("make", [regressor, classifier, alone])
@pytest.mark.parametrize("column", ["day", None])
def test_an_update_follows_the_drift_and_survives_saving(make, column):
    def period(first, last, good):
        rows, target = days(first, last, good)
        labels = target if make is regressor else np.where(target > 0, "up", "down")
        return rows if column else rows[["a", "b"]], labels

    model = make().set_params(time_column=column).fit(*period(0, 20, "a"))
    future = period(100, 150, "b")
    before = model.score(*future)
    outputs = model.transform(future[0]) if make is not alone else None
    for first in range(20, 80, 20):
        assert model.update(*period(first, first + 20, "b")) is model
    assert model.score(*future) > before + 0.1
    if outputs is not None:
        close(model.transform(future[0]), outputs, 0)

    opened = pickle.loads(pickle.dumps(model))
    row = [part[:1] for part in period(80, 81, "b")]
    close(
        opened.update(*row).explain(future[0]).margin, model.update(*row).explain(future[0]).margin
    )


def test_balanced_classes_keep_the_fits_weights_in_an_update():
    labels, (new, outcomes) = (y > 0.8).astype(int), days(30, 40, "a")
    weights = dict(enumerate(len(y) / (2 * np.bincount(labels))))
    balanced, stated = (
        alone(class_weight=option).fit(X, labels).update(new, outcomes > -0.5).decision_function(X)
        for option in ("balanced", weights)
    )
    close(balanced, stated)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.update(X[["a", "b"]], y), "must have the time column 'day'"),
        (lambda m: m.update(dated(X), y), "'day' has no number in 300 rows"),
        (lambda m: m.update(X, y[1:]), "inconsistent numbers of samples"),
        (lambda m: m.update(X, y, -np.ones(300)), "sample_weight must be"),
        (lambda m: m.update(X.iloc[0], y[:1]), "single row"),
        (lambda m: m.fit(X.assign(day=X.day.where(X.index != 7)), y), "first in row 7"),
        (lambda m: m.fit(X.assign(day="Monday"), y), "neither numbers nor dates"),
        (lambda m: m.fit(X.assign(day="01/02/2024"), y), "two ways"),
        (lambda m: m.fit(X.assign(day=3), y), "the same time"),
        (lambda m: clone(m).set_params(cv=KFold(3)).fit(X, y), "come after"),
        (lambda m: clone(m).set_params(task_column="day").fit(X, y), "both 'day'"),
        (lambda m: clone(m).set_params(time_column="week").fit(X, y), "no column 'week'"),
        (lambda m: clone(m).set_params(gate_features=["day"]).fit(X, y), "never gates"),
        (lambda m: alone(cv=KFold(3)).fit(X, y > 0), "cv must be a number"),
        (lambda m: alone().fit(X, y > 0).update(X, np.full(300, "new")), "fit again to add"),
    ],
)
def test_bad_input_is_refused_and_the_fit_stays(fitted, call, message):
    expected = fitted.predict(X)
    with pytest.raises(ValueError, match=message):
        call(fitted)
    close(fitted.predict(X), expected, 0)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_earlier_format_cannot_update_but_has_the_later_options(version):
    opened = pickle.loads((ROOT / f"tests/saved/format{version}/head.pickle").read_bytes())
    assert opened.get_params().keys() == SHMClassifier().get_params().keys()
    assert opened.used_models == opened.explain(np.zeros((1, opened.n_features_in_))).names
    rows = np.random.default_rng(0).random((2, opened.n_features_in_))
    with pytest.raises(ValueError, match=r"[Ff]it (it )?again"):
        opened.update(rows, opened.classes_[:2])
    with pytest.raises(NotFittedError):
        clone(opened).update(rows, opened.classes_[:2])
