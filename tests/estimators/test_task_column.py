"""`task_column`: the id reaches the head, no gate, and only the base models that ask for it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import skops.io
import torch
from helpers import close
from sklearn.base import clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from stacks import Reads, loss

from shm_torch import SHMClassifier, SHMHead, SHMStackingClassifier, SHMStackingRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LEVELS = 1.5 * np.random.default_rng(0).normal(size=20)
LINEAR = [("linear", LogisticRegression())]


def sites(each=20, seed=1):
    """X sorted by site, and a number that each site shifts by a level of its own."""
    rng = np.random.default_rng(seed)
    site = np.arange(20).repeat(each)
    X = pd.DataFrame({"a": rng.normal(size=len(site)), "site": site})
    X["b"] = rng.normal(size=len(site))
    return X, (1.5 * X.a + X.b + LEVELS[site] + 0.5 * rng.normal(size=len(site))).to_numpy()


X, target = sites()
y = target > 0
X_new, target_new = sites(50, 2)


def stacker(models=LINEAR, column="site", **options):
    return SHMStackingClassifier(models, 3, task_column=column, gate="linear", **options)


@pytest.fixture(scope="module")
def fitted():
    return stacker().fit(X, y)


def test_tasks_earn_though_the_rows_are_sorted_by_them(fitted):
    plain = stacker(column=None).fit(X[["a", "b"]], y)
    truth = target_new > 0
    assert loss(fitted, X_new, truth) < 0.7 * loss(plain, X_new[["a", "b"]], truth)
    close(fitted.explain(X_new).margin, fitted.decision_function(X_new))
    assert list(fitted.estimators_[0].feature_names_in_) == fitted.gate_report_.used == ["a", "b"]
    assert fitted.gate_report_["site"] == "left out: it names the task"
    assert "Tasks: 20" in str(fitted.report())


def test_the_regressor():
    model = SHMStackingRegressor([("ridge", Ridge())], task_column="site").fit(X, target)
    assert np.square(model.predict(X_new) - target_new).mean() < 0.35  # the noise alone is 0.25
    assert np.square(model.predict(X_new.assign(site=99)) - target_new).mean() > 1
    close(model.explain(X_new).margin, model.predict(X_new))


@pytest.mark.parametrize("n_outputs", [None, 1])
def test_the_classifier_is_the_head_with_these_ids(n_outputs):
    weight = np.arange(len(y)) % 4
    model = SHMClassifier(n_outputs, task_column="site", gate="linear").fit(X, y, weight)
    columns, kept = torch.tensor(X[["a", "b"]].to_numpy()), weight > 0
    x, scores = (columns[:, 1:], columns[:, :1]) if n_outputs else (columns[:, :0], columns)
    head = SHMHead(gate="linear", output_kinds="score", random_state=model.head_.random_state)
    ids = X.site.to_numpy()
    head.fit(x[kept], scores[kept], y[kept], weight[kept], tasks=ids[kept])
    close(model.decision_function(X), head(x, scores, tasks=ids))
    assert model.explain(X).names == ["a", "b"][:n_outputs]


def as_text(frame):
    return frame.assign(site=[f"site {each:02}" for each in frame.site])


@pytest.mark.parametrize(
    ("convert", "column"),
    [
        (as_text, "site"),
        (lambda frame: as_text(frame).astype({"site": "category"}), "site"),
        (lambda frame: frame.astype({"site": "Int64"}), 1),
        (lambda frame: pl.DataFrame(as_text(frame).to_dict("list")), "site"),
        (lambda frame: frame.to_numpy(), 1),
        (lambda frame: as_text(frame).to_numpy(), -2),
        (lambda frame: as_text(frame).to_numpy().tolist(), 1),
    ],
)
def test_every_form_of_table_gives_the_same(fitted, convert, column):
    model = stacker(column=column).fit(convert(X), y)
    close(model.decision_function(convert(X_new)), fitted.decision_function(X_new))
    saved = skops.io.dumps(model)
    opened = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
    close(opened.decision_function(convert(X_new[:1])), fitted.decision_function(X_new[:1]))


def test_an_unknown_id_gets_the_shared_planes_and_the_column_may_move(fitted):
    shared = fitted.final_estimator_.decision_function(np.c_[fitted.transform(X), X.a, X.b])
    close(fitted.decision_function(X.assign(site=77)), shared)
    close(fitted.decision_function(X.assign(site=None)), shared)
    close(fitted.decision_function(X[["site", "a", "b"]]), fitted.decision_function(X))
    with pytest.raises(ValueError, match="must have the task column 'site'"):
        fitted.predict(X[["a", "b"]])


def picks(*columns, **options):
    step = make_column_transformer(*columns, **options)
    return make_pipeline(step, LogisticRegression())


def encodes(key):
    return picks((OneHotEncoder(), key), remainder="passthrough")


@pytest.mark.parametrize(
    "model",
    [
        encodes(["site"]),
        encodes([1]),
        encodes(make_column_selector("^site$")),
        GridSearchCV(
            encodes(["site"]).set_params(columntransformer__onehotencoder__handle_unknown="ignore"),
            {},
            cv=2,
        ),
        make_pipeline(FunctionTransformer(lambda rows: rows[["a", "site"]]), LogisticRegression()),
        Reads(["a", "site"]),
        picks(("passthrough", [0, 2])),  # positions count the id, which it then drops
    ],
)
@pytest.mark.parametrize("state", ["unfitted", "frozen", "prefit"])
def test_a_model_that_asks_for_the_id_gets_x_whole(model, state):
    alone = clone(model).fit(X, y)
    given = {"unfitted": model, "frozen": FrozenEstimator(alone), "prefit": alone}[state]
    found = stacker([("asks", given)], gate_strength=0)
    found.set_params(cv="prefit" if state == "prefit" else 2).fit(X, y)
    close(found.transform(X_new), alone.predict_proba(X_new)[:, 1:])


@pytest.mark.parametrize(
    "model",
    [
        picks((StandardScaler(), ["a"]), remainder="passthrough"),
        picks((StandardScaler(), [0]), remainder="passthrough"),
        picks((StandardScaler(), make_column_selector(dtype_include="number"))),
        FrozenEstimator(LogisticRegression().fit(X[["a", "b"]], y)),
    ],
)
def test_no_other_model_or_transformer_sees_it(model):
    found = stacker([("blind", model)], gate_features=StandardScaler(), gate_strength=0).fit(X, y)
    alone = clone(model).fit(X[["a", "b"]], y)
    close(found.transform(X), alone.predict_proba(X[["a", "b"]])[:, 1:])
    assert len(found.gate_report_) == 2


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X.assign(site=X.site / 2), {}, "'site' must hold only integers or only text"),
        (X.assign(site=X.site.where(X.index != 7)), {}, "'site' has a gap .* row 7"),
        (X.assign(site=X.site / 2).to_numpy(), {"task_column": 1}, "only integers"),
        (X, {"task_column": "shop"}, "no column 'shop'"),
        (X, {"task_column": 3}, "does not fit X"),
        (X, {"task_column": ["site"]}, "one column"),
        (X.to_numpy(), {}, "no column 'site'"),
        (X, {"gate_features": ["a", "site"]}, "never gates"),
        (X, {"linear": picks(("passthrough", [2]), remainder="passthrough")}, "by position"),
    ],
)
def test_bad_ids_and_columns_are_refused_and_the_fit_stays(fitted, data, options, message):
    model = clone(fitted)
    vars(model).update(vars(fitted))
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(data, y)
    close(model.decision_function(X), fitted.decision_function(X), 0)
