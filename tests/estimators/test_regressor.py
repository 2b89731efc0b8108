"""`SHMStackingRegressor` beside `StackingRegressor`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import skops.io
import torch
from helpers import close
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import StackingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GroupKFold, TimeSeriesSplit, cross_val_predict
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVR
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import estimator_checks, estimator_html_repr

from shm_torch import SHMRegressionHead, SHMStackingClassifier, SHMStackingRegressor

quiet = pytest.mark.filterwarnings("error::UserWarning")


def pool():
    return [("ridge", Ridge()), ("tree", DecisionTreeRegressor(max_depth=4, random_state=0))]


def reads(*columns):
    return make_pipeline(make_column_transformer(("passthrough", list(columns))), Ridge())


def curved(rows=200, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["a", "b", "c"])
    return X, (2 * X.a + np.abs(X.b) + 0.3 * rng.normal(size=rows)).to_numpy()


def gauges(rows, seed):
    """Gauge a is good in the north, and b in the south."""
    rng = np.random.default_rng(seed)
    y, north = rng.normal(size=rows), rng.random(rows) < 0.5
    good, bad = y + 0.2 * rng.normal(size=rows), y + rng.normal(size=rows)
    a, b = np.where(north, good, bad), np.where(north, bad, good)
    return pd.DataFrame({"a": a, "b": b, "side": np.where(north, "north", "south")}), y


def error(model, X, y):
    return root_mean_squared_error(y, model.predict(X))


@pytest.mark.filterwarnings("ignore::UserWarning")  # its data are noise
@estimator_checks.parametrize_with_checks([SHMStackingRegressor(pool(), 2, gate="linear")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::UserWarning")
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
    check("stacker", SHMStackingRegressor(pool(), 2, gate_strength=0))


@quiet
def test_the_same_surface_as_stacking_regressor():
    (X, y), models = curved(), [*pool(), ("gone", "drop")]
    weight = 1.0 + np.arange(len(y)) % 3
    ours, theirs = (
        kind(models, cv=None).fit(X, y, sample_weight=weight)
        for kind in (SHMStackingRegressor, StackingRegressor)
    )
    close(ours.transform(X), theirs.transform(X))
    names = ["shm" + name for name in theirs.get_feature_names_out()]
    assert list(ours.get_feature_names_out()) == names and ours.stack_method_ == ["predict"] * 2
    assert {name for name in vars(theirs) if name[0] != "_" and name[-1] == "_"} <= {*dir(ours)}
    tree = cross_val_predict(models[1][1], X, y, params={"sample_weight": weight})
    close(ours.oof_outputs_[:, 1], tree)
    assert "Ridge" in estimator_html_repr(ours) and "SHM head" in estimator_html_repr(clone(ours))
    with pytest.raises(TypeError, match=r"differs from StackingRegressor. Drop final_estimator"):
        SHMStackingRegressor(models, final_estimator=Ridge())


@quiet
def test_it_beats_stacking_regressor_where_models_have_regions(device):
    (X, y), new = gauges(500, 0), gauges(2000, 1)
    models = [("a", reads("a")), ("b", reads("b"))]
    ours = SHMStackingRegressor(models, device=device).fit(X, y)
    assert error(ours, *new) < 0.6 * error(StackingRegressor(models).fit(X, y), *new)
    explanation, north = ours.explain(new[0]), new[0].side == "north"
    close(explanation.margin, ours.predict(new[0]))
    assert explanation.weights[north, 0].mean() > explanation.weights[~north, 0].mean() + 0.5


@quiet
def test_it_is_the_head_on_the_rows_that_were_tested_with_their_weights():
    X, y = curved()
    weight, splits = 1.0 + np.arange(200) % 2, list(TimeSeriesSplit(3).split(X))
    model = SHMStackingRegressor(pool(), TimeSeriesSplit(3)).fit(X, y, weight)
    assert np.isnan(model.oof_outputs_[:50]).all() and not np.isnan(model.oof_outputs_[50:]).any()
    inner = [(train[50:] - 50, test - 50) for train, test in splits[1:]]
    given = (torch.tensor(each[50:]) for each in (X.to_numpy(), model.oof_outputs_, y, weight))
    head = SHMRegressionHead(random_state=model.head_.random_state).fit(*given, splits=inner)
    close(model.predict(X), head(torch.tensor(X.to_numpy()), torch.tensor(model.transform(X))))


@quiet
def test_groups_stay_in_one_fold():
    (X, y), groups = curved(), np.arange(200) % 17
    model = SHMStackingRegressor(pool(), 3).fit(X, y, groups=groups)
    expected = cross_val_predict(Ridge(), X, y, groups=groups, cv=GroupKFold(3))
    close(model.oof_outputs_[:, 0], expected)


@quiet
def test_copies_of_rows_stay_in_one_fold():
    X, y = curved(100)
    model = SHMStackingRegressor([("tree", DecisionTreeRegressor(random_state=0))])
    outputs = model.fit(pd.concat([X, X]), np.r_[y, y]).oof_outputs_[:, 0]
    assert np.abs(outputs - np.r_[y, y]).min() > 0


@quiet
def test_several_targets():
    (X, y), (X_new, y_new) = curved(), curved(500, 1)
    Y, Y_new = (np.column_stack([t, 100 * rows.c - t]) for rows, t in ((X, y), (X_new, y_new)))
    model = SHMStackingRegressor(pool()).fit(X, pd.DataFrame(Y))
    ridge = Ridge().fit(X, Y)
    found = (np.square(each.predict(X_new) - Y_new).mean(0) for each in (model, ridge))
    assert (np.divide(*found) < 1.05).all()
    assert model.explain(X).weights.shape == (200, 2, 2) and len(model.get_feature_names_out()) == 4
    close(model.explain(X).margin, model.predict(X))
    close(model.transform(X)[:, :2], ridge.predict(X))
    with pytest.raises(ValueError, match="MultiOutputRegressor"):
        SHMStackingRegressor([("svr", LinearSVR())]).fit(X, Y)


@quiet
def test_results_follow_the_targets_units_through_the_encoding_of_categories():
    X, y = curved(300)
    X["shop"] = [f"shop {row % 30}" for row in range(300)]
    y = y + 0.3 * np.sin(np.arange(300) % 30)
    model = SHMStackingRegressor([("linear", reads("a", "b"))], 3)
    expected = model.fit(X, y).predict(X)
    assert "shop" in model.gate_report_.used
    close((model.fit(X, 1e6 * y + 1e9).predict(X) - 1e9) / 1e6, expected, 1e-4)


@quiet
def test_a_trend_goes_on_beyond_the_fit():
    t = np.arange(400.0)[:, None]
    y = 0.1 * t[:, 0] + np.random.default_rng(0).normal(size=400)
    model = SHMStackingRegressor([("line", LinearRegression())], TimeSeriesSplit(4))
    assert error(model.fit(t[:200], y[:200]), t[200:], y[200:]) < 1.5


def test_leaks_are_kept_from_the_gate():
    X, y = curved()
    model = SHMStackingRegressor([("linear", reads("b", "c"))], 3)
    with pytest.warns(UserWarning, match="No base model reads column 'bill'"):
        model.fit(X.assign(a=np.arange(200), bill=np.exp(y)), y)
    assert model.gate_report_.used == ["b", "c"]
    order = np.argsort(y)
    with pytest.warns(UserWarning, match="'c' numbers the rows"):
        model.fit(X.iloc[order, 1:].assign(c=np.arange(200)), y[order])


@quiet
def test_fitted_models_sparse_rows_and_saving():
    (X, y), (X_held, y_held) = curved(), curved(seed=1)
    X, X_held = sparse.csr_matrix(X), sparse.csr_matrix(X_held)
    fitted = [(name, model.fit(X, y)) for name, model in pool()]
    prefit = SHMStackingRegressor(fitted, "prefit").fit(X_held, y_held)
    frozen = SHMStackingRegressor([(n, FrozenEstimator(m)) for n, m in fitted]).fit(X_held, y_held)
    close(prefit.oof_outputs_, frozen.oof_outputs_)
    assert error(prefit, X, y) < error(fitted[0][1], X, y)
    saved = skops.io.dumps(prefit)
    opened = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
    for each in (opened, pickle.loads(pickle.dumps(prefit))):
        close(each.predict(X), prefit.predict(X), 0)
        assert each.report() == prefit.report()


@pytest.fixture(scope="module")
def fitted():
    return SHMStackingRegressor(pool(), 2).fit(*curved())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y: np.r_[y[:7], np.nan, y[8:]], "NaN.*first in row 7"),
        (lambda y: [None, *y[1:]], "NaN.*first in row 0"),
        (lambda y: np.r_[np.inf, y[1:]], "infinity"),
        (lambda y: y[1:], "inconsistent numbers of samples: 200 and 199"),
        (lambda y: y.reshape(-1, 1, 1), "dim 3"),
        (lambda y: y > 0, "class labels.*SHMStackingClassifier"),
        (lambda y: np.where(y > 0, "up", "down"), "class labels"),
        (lambda y: pd.Series(np.where(y > 0, "1", "2"), dtype=object), "class labels"),
        (lambda y: pd.Series(y.round(), dtype="category"), "class labels"),
        (lambda y: pd.Categorical(y.round()), "class labels"),
        (lambda y: pd.to_datetime(y.round(), unit="D"), "dates"),
    ],
)
def test_bad_targets_are_refused_and_the_fit_stays(fitted, spoil, message):
    X, y = curved()
    expected = fitted.predict(X)
    with pytest.raises(ValueError, match=message):
        fitted.fit(X, spoil(y))
    close(fitted.predict(X), expected, 0)


class Overflows(Ridge):
    def predict(self, X):
        return super().predict(X) * np.inf


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Overflows(), "'odd' returned NaN or infinite"),
        (LogisticRegression(), "'odd' should be a regressor"),
        (FrozenEstimator(Ridge().fit(*[curved()[0]] * 2)), "'odd' predicts 3 numbers.*y has 1"),
    ],
)
def test_bad_models_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        SHMStackingRegressor([*pool(), ("odd", model)], 2).fit(*curved())


@pytest.mark.parametrize("dtype", [float, object])
def test_the_classifier_points_here(dtype):
    X, y = curved()
    with pytest.raises(ValueError, match=r"continuous.*SHMStackingRegressor"):
        SHMStackingClassifier([("bayes", GaussianNB())]).fit(X, y.astype(dtype))
