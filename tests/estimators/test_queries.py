"""Rows as they come in production, and fits whose folds would mislead the head."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from helpers import close
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from shm_torch import SHMClassifier, SHMStackingClassifier, SHMStackingRegressor
from shm_torch.gaps import fill_gaps, learn_fill

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
rng = np.random.default_rng(0)
X = pd.DataFrame({"store": np.arange(15).repeat(20), "price": rng.normal(size=300)})
y = (rng.normal(0, 5, 15)[X.store] - 2 * X.price + rng.normal(size=300)).to_numpy()
RIDGE = [("ridge", Ridge())]


def regressor(models=RIDGE, cv=3, **options):
    return SHMStackingRegressor(models, cv, gate_strength=0, **options)


def reading_stores(model):
    stores = OneHotEncoder(handle_unknown="ignore"), ["store"]
    return [
        ("line", make_pipeline(make_column_transformer(stores, remainder="passthrough"), model))
    ]


@pytest.mark.parametrize("dtype", [int, str])
def test_rows_sorted_by_a_category_draw_a_warning_whose_ways_out_work(dtype):
    frame, models = X.astype({"store": dtype}), reading_stores(Ridge())
    with pytest.warns(UserWarning, match="sorted by column 'store'.*shuffle.*task_column"):
        regressor(models).fit(frame, y)
    with pytest.warns(UserWarning, match="sorted by column 'store'"):
        SHMStackingClassifier(reading_stores(LogisticRegression()), gate_strength=0).fit(
            frame, y > 0
        )
    assert (
        regressor(models, KFold(5, shuffle=True, random_state=0)).fit(frame, y).score(frame, y)
        > 0.9
    )
    assert regressor(models, task_column="store").fit(frame, y).score(frame, y) > 0.9
    regressor(models).fit(frame, y, groups=X.store)


def test_a_sorted_category_without_an_effect_draws_none():
    target = 2 * X.price + np.random.default_rng(1).normal(size=300)
    assert regressor(reading_stores(Ridge())).fit(X, target).score(X, target) > 0.7


def test_tasks_that_no_fold_tests_are_named():
    with pytest.warns(
        UserWarning, match="No fold tests 5 of the tasks in column 'store'.*time_col"
    ):
        regressor(cv=TimeSeriesSplit(2), task_column="store").fit(X, y)


@pytest.fixture(scope="module")
def by_store():
    return regressor(task_column="store").fit(X, y)


@pytest.mark.parametrize(
    "query",
    [
        *(
            pd.DataFrame({"store": pd.Series([3, None], dtype=dtype), "price": 0.5})
            for dtype in (None, object, "Int64", "category")
        ),
        pl.DataFrame({"store": [3, None], "price": [0.5, 0.5]}),
    ],
)
def test_a_gap_among_numbered_tasks_is_no_task(by_store, query):
    known, unknown = (by_store.predict(X[:1].assign(store=each, price=0.5)) for each in (3, 99))
    model = regressor(task_column="store").fit(type(query)(X.to_dict("list")), y)
    close(model.predict(query), np.r_[known, unknown])
    assert abs(known - unknown) > 0.1


@pytest.mark.parametrize("dtype", [None, object, "string", "category"])
def test_a_gap_among_named_tasks_is_no_task(by_store, dtype):
    named = regressor(task_column="store").fit(X.assign(store=X.store.map("{:02}".format)), y)
    query = pd.DataFrame({"store": pd.Series(["03", None], dtype=dtype), "price": 0.5})
    close(named.predict(query), by_store.predict(query.assign(store=[3, 99])))


@pytest.mark.parametrize("row", [X.iloc[0], X.to_numpy()[0], [0, 0.5]])
def test_a_flat_row_is_called_that(by_store, row):
    for model in (by_store, SHMClassifier(gate_strength=0).fit(np.c_[y, -X.price], y > 1)):
        with pytest.raises(ValueError, match="single row without its batch dimension"):
            model.predict(row)


@pytest.mark.parametrize("output", [57, -9999])
def test_one_absurd_output_among_probabilities_is_named(output):
    table = pd.DataFrame({"p": 1 / (1 + np.exp(-y))})
    model = SHMClassifier(gate_strength=0).fit(table, y + X.price > 0)
    assert model.predict(pd.DataFrame({"p": [-0.1, 1.1]})).tolist() == [False, True]
    with pytest.warns(UserWarning, match="'p' lay in .* row 7 lie far outside"):
        model.predict(table.assign(p=table.p.mask(table.index == 7, output)))


class Squeezes(LogisticRegression):
    def predict_proba(self, X):
        return super().predict_proba(X).squeeze()


class SqueezesNumbers(Ridge):
    def predict(self, X):
        return super().predict(X).squeeze()


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (regressor([("a", SqueezesNumbers())]), y),
        (regressor([("a", SqueezesNumbers())]), np.c_[y, -y]),
        (SHMStackingClassifier([("a", Squeezes())], 2, gate_strength=0), y > 0),
        (SHMStackingClassifier([("a", Squeezes())], 2, gate_strength=0), np.digitize(y, [-2, 2])),
    ],
)
def test_a_model_that_squeezes_its_outputs_predicts_one_row(model, target):
    prices = X[["price"]]
    close(model.fit(prices, target).explain(prices[:1]).margin, model.explain(prices).margin[:1])


class Rounds(Ridge):
    def predict(self, X):
        return super().predict(X).round().astype(np.int64)


def test_integer_predictions_keep_their_digits():
    target, prices = 10**10 + (100 * X.price).round().astype(np.int64), X[["price"]]
    model = regressor([("whole", Rounds(1e-6))]).fit(prices, target)
    assert np.abs(model.predict(prices) - target).max() < 2


def test_gaps_in_x_are_treated_as_in_the_other_front_end():
    x = np.random.default_rng(0).normal(size=(300, 2))
    x[7, 1] = np.nan
    table = np.c_[y, x]
    found, _ = SHMClassifier(1, gate_strength=0).fit(table, X.price < 0).head_inputs(table)
    close(found, fill_gaps(torch.tensor(x), *learn_fill(torch.tensor(x))), 0)
    assert found.shape == (300, 3)


def test_the_head_takes_the_estimators_head_inputs(by_store):
    close(by_store.head_(*by_store.head_inputs(X)), by_store.predict(X))


def test_threads_predict_at_once(by_store):
    def work(start):
        rows = X[start : start + 3]
        return by_store.predict(rows), by_store.explain(rows).margin

    with ThreadPoolExecutor(4) as pool:
        for found in zip(*pool.map(work, range(0, 300, 3)), strict=True):
            close(np.concatenate(found), by_store.predict(X))


@pytest.mark.parametrize("wrap", [lambda m: m, make_pipeline, lambda m: GridSearchCV(m, {}, cv=2)])
def test_weights_reach_a_pipeline_under_a_transformed_target(wrap):
    prices, weight = X[["price"]], np.where(y > 0, 1, 0.01)
    steps = make_pipeline(StandardScaler(), Ridge())
    model = TransformedTargetRegressor(steps, func=np.arcsinh, inverse_func=np.sinh)
    found = regressor([("model", wrap(model))]).fit(prices, y, weight).transform(prices)
    close(found[:, 0], model.fit(prices, y, ridge__sample_weight=weight).predict(prices))
