"""Columns as people have them. Any warning that a test does not expect fails it."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from stacks import SENSORS, sensors

from shm_torch import SHMClassifier, SHMStackingClassifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, y, side = sensors()
rng = np.random.default_rng(1)
AMOUNT = (1000 + 1000 * side + rng.uniform(0, 900, len(y))).round(2)
DAY = pd.Series(pd.Timestamp("2020") + pd.to_timedelta(AMOUNT.round(), "D"))


def stacker(z, features=("z",), rows=300):
    model = SHMStackingClassifier(SENSORS, 2, gate="rbf", gate_features=features)
    return model.fit(X.assign(z=z)[:rows], y[:rows])


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (AMOUNT, [f"{v:,}" for v in AMOUNT]),
        (AMOUNT, [f"{v} €".replace(".", ",") for v in AMOUNT]),
        (AMOUNT, pd.Categorical(AMOUNT.astype(str))),
        (np.r_[np.nan, AMOUNT[1:]], ["?", *AMOUNT[1:]]),
        (DAY, DAY.dt.strftime("%m/%d/%Y")),
        (DAY, DAY.dt.date),
    ],
)
def test_text_counts_as_what_it_spells_at_the_fit_and_later(value, text):
    expected = stacker(value).predict_proba(X.assign(z=value))
    assert np.mean(expected.argmax(1)[300:] == y[300:]) > 0.9
    model = stacker(text)
    for later in (text, value):
        close(model.predict_proba(X.assign(z=later)), expected)
    close(model.predict_proba(X.assign(z=text)[5:6]), expected[5:6])


@pytest.mark.parametrize(
    "text",
    [[f"{v:,.0f}" for v in AMOUNT], [f"0{s + 1}/0{i % 9 + 1}/2024" for i, s in enumerate(side)]],
)
def test_an_ambiguous_spelling_is_named(text):
    with pytest.warns(UserWarning, match="'z' is ambiguous"):
        stacker(text)


@pytest.mark.parametrize(
    ("z", "reason"),
    [(1.0, "constant"), (np.nan, "empty"), ([f"note {v}" for v in AMOUNT], "free text")],
)
def test_a_named_column_that_is_left_out_says_why(z, reason):
    with pytest.warns(UserWarning, match=f"'z' is in gate_features, but is left out.*{reason}"):
        report = stacker(z).gate_report_
    assert report.used == [] and "the head is ungated" in str(report)


def test_gate_features_without_inputs_is_pointed_out():
    with pytest.warns(UserWarning, match="is not used.*n_outputs"):
        SHMClassifier(gate_features=["b"]).fit(X, y)


def test_the_largest_float_stands_for_a_gap():
    model = stacker(np.where(side, np.finfo(float).max, AMOUNT))
    assert model.gate_report_["z"] == "numbers, gaps flagged"
    assert model.score(X.assign(z=np.where(side, np.nan, AMOUNT))[300:], y[300:]) > 0.9


def test_a_named_counter_is_used():
    day = np.argsort(np.argsort(AMOUNT))
    assert stacker(day).score(X.assign(z=day)[300:], y[300:]) > 0.9


def test_categories_match_in_any_form_or_there_is_a_warning():
    model = stacker(pd.Categorical(side + 1))
    expected = model.predict_proba(X.assign(z=side + 1))
    for z in (side + 1.0, [f" {s + 1} " for s in side]):
        close(model.predict_proba(X.assign(z=z)), expected)
    words = np.array(["North", "South"])[side]
    model = stacker(words)
    close(model.predict_proba(X.assign(z=[f"{w.upper()} " for w in words])), expected, 1e-6)
    model.predict(X.assign(z=["East", *words[1:]]))
    with pytest.warns(UserWarning, match="column 'z' match no category"):
        model.predict(X.assign(z=[word[0] for word in words]))


def test_hundreds_of_categories_gate():
    X, y, side = sensors(4000)
    X["shop"] = [f"shop {n}" for n in 2 * rng.integers(0, 100, 4000) + side]
    model = SHMStackingClassifier(SENSORS, gate="linear").fit(X[:3000], y[:3000])
    assert model.gate_report_["shop"].startswith("200 categories")
    assert model.score(X[3000:], y[3000:]) > 0.9


def test_many_categories_of_noise_promise_nothing():
    shops = [f"shop {n}" for n in np.random.default_rng(2).integers(0, 150, 600)]
    junk = pd.DataFrame({"p": np.random.default_rng(1).random(600), "shop": shops})
    model = SHMClassifier(1, gate="linear").fit(junk, y)
    assert model.gate_report_.used == ["shop"] and model.cv_results_["mean_test_score"].max() < 0.58


@pytest.mark.parametrize("library", [pd, pl])
def test_columns_are_matched_by_name(library):
    def frame(**columns):
        return library.DataFrame({name: np.asarray(v) for name, v in columns.items()})

    fitted = frame(a=X.a, b=X.b, z=AMOUNT, id=np.arange(600))
    model = SHMStackingClassifier(SENSORS, 2, gate="linear").fit(fitted, y)
    expected = model.predict_proba(fitted)
    for other in (
        frame(extra=side, id=np.arange(600), z=AMOUNT, b=X.b, a=X.a),
        frame(z=AMOUNT.astype(str), b=X.b, a=X.a),
    ):
        close(model.predict_proba(other), expected)
    with pytest.warns(UserWarning, match=r"cannot find the columns \['z'\]"):
        model.predict(frame(a=X.a, b=X.b))
    with pytest.warns(UserWarning, match="'z' held numbers at the fit"):
        model.predict(frame(a=X.a, b=X.b, z=["none yet"] * 600))


def test_a_model_that_goes_by_position_gets_the_order_of_the_fit():
    models = [("lr", make_pipeline(FunctionTransformer(np.asarray), LogisticRegression()))]
    frame = pd.DataFrame(np.column_stack([X, AMOUNT / 1000]))
    model = SHMStackingClassifier(models, 2, gate="linear").fit(frame, y)
    close(model.predict_proba(frame[[2, 0, 1]]), model.predict_proba(frame))


def test_the_report_has_a_line_for_every_column():
    frame = X.assign(z=["?", *AMOUNT[1:]], day=DAY, side=np.array(["l", "r"])[side], one=1)
    model = SHMStackingClassifier(SENSORS, 2, gate="linear").fit(frame, y)
    assert str(pickle.loads(pickle.dumps(model)).gate_report_).splitlines() == [
        "a     numbers",
        "b     numbers",
        "z     numbers read from text (1 unreadable, taken as missing), gaps flagged",
        "day   dates",
        "side  2 categories, one-hot",
        "one   left out: it is constant",
    ]
