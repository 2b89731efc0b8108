"""Models that give no answer, that raise, and that `max_models` leaves out."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import skops.io
from helpers import close
from joblib import parallel_config
from scipy.special import expit
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import TimeSeriesSplit

from shm_torch import SHMClassifier, SHMStackingClassifier, SHMStackingRegressor

rng = np.random.default_rng(0)
truth = rng.normal(size=400)
X = pd.DataFrame(truth[:, None] + rng.normal(size=(400, 3)) * [0.3, 0.4, 3], columns=[*"abc"])
GAPS = X.mask(rng.random(X.shape) < 0.25)
TARGETS = {"numbers": truth, "two classes": truth > 0, "classes": np.digitize(truth, [-0.5, 0.5])}


class Column(BaseEstimator):
    """A model of one column. It gives no answer in a gap, and raises at the step that `fails`."""

    def __init__(self, column, fails=None, error=OSError):
        self.column, self.fails, self.error = column, fails, error

    def fit(self, X, y):
        self.check("fit")
        known = X[self.column].notna().to_numpy()
        self.model_ = Ridge() if y.dtype.kind == "f" else LogisticRegression()
        self.model_.fit(X[[self.column]][known], y[known])
        return self

    def predict(self, X):
        self.check("predict")
        found = self.model_.predict(X[[self.column]].fillna(0))
        return np.where(X[self.column].isna(), np.nan, found)

    def check(self, step):
        if self.fails == step:
            raise self.error(f"the server of {self.column} is down")


class Probabilities(Column):
    def predict_proba(self, X):
        self.check("predict")
        found = self.model_.predict_proba(X[[self.column]].fillna(0))
        return np.where(X[[self.column]].isna(), np.nan, found)


def stacker(kind, **options):
    numbers = kind == "numbers"
    models = [(name, (Column if numbers else Probabilities)(name)) for name in "abc"]
    make = SHMStackingRegressor if numbers else SHMStackingClassifier
    return make(models, 2, gate_strength=0).set_params(**options)


def margins(model, rows):
    return getattr(model, "decision_function", model.predict)(rows)


def saved_copies(model):
    saved = skops.io.dumps(model)
    trusted = skops.io.get_untrusted_types(data=saved)
    return pickle.loads(pickle.dumps(model)), skops.io.loads(saved, trusted=trusted)


@pytest.mark.parametrize("kind", TARGETS)
def test_a_stacker_takes_gaps_only_when_told_to(kind):
    y = TARGETS[kind]
    with pytest.raises(ValueError, match=r"'a' returned NaN .* rows \[.*allow_missing=True"):
        stacker(kind).fit(GAPS, y)
    with pytest.raises(ValueError, match=r"'a' returned NaN .*allow_missing=True"):
        stacker(kind).fit(X, y).predict(GAPS)
    model = stacker(kind, allow_missing=True).fit(GAPS, y)
    assert model.score(GAPS, y) > 0.7
    explanation = model.explain(GAPS)
    close(explanation.margin, margins(model, GAPS))
    assert not explanation.weights[GAPS.a.isna(), ..., 0].any()
    assert (np.isnan(model.oof_outputs_[:, 0]) == GAPS.a.isna()).all()


def test_a_gap_is_not_an_untested_row():
    model = stacker("numbers", allow_missing=True, cv=TimeSeriesSplit(3))
    only_b = X.assign(a=X.a.where(X.index % 10 == 0))
    assert model.fit(only_b, truth).score(X.assign(a=np.nan), truth) > 0.8
    assert np.isnan(model.oof_outputs_[:100]).all()


class Rule(BaseEstimator):
    """Votes for one label where its column is large enough, and otherwise abstains."""

    def __init__(self, column, label, sign):
        self.column, self.label, self.sign = column, label, sign

    def fit(self, X, y):
        return self

    def predict(self, X):
        return np.where(self.sign * X[self.column] > 0.5, self.label, None)


@pytest.mark.parametrize("labels", [["low", "middle", "high"], [0, 1, 2], ["no", "no", "yes"]])
def test_rules_that_abstain_with_none(labels):
    y = np.array(labels)[TARGETS["classes"]]
    rules = [("up", Rule("a", labels[2], 1)), ("down", Rule("a", labels[0], -1))]
    model = SHMStackingClassifier(rules, "prefit", allow_missing=True, gate_features=[]).fit(X, y)
    assert model.score(X, y) > (y == np.array(labels)[np.digitize(X.a, [-0.5, 0.5])]).mean() - 0.03


@pytest.mark.parametrize("form", ["probabilities", "labels", "estimates"])
def test_saved_columns_with_gaps_are_still_told_apart(form):
    y = TARGETS["classes"]
    models = [Probabilities(name).fit(GAPS, y) for name in "ab"]
    columns = {
        "probabilities": [model.predict_proba(GAPS) for model in models],
        "labels": [models[0].predict_proba(GAPS), models[1].predict(GAPS)],
        "estimates": [GAPS.a, GAPS.b],
    }
    table = np.column_stack(columns[form])
    with pytest.raises(ValueError, match=r"Base output 0 contains NaN.*allow_missing=True"):
        SHMClassifier().fit(table, y)
    model = SHMClassifier(allow_missing=True, gate_strength=0).fit(table, y)
    assert model.explain(table).weights.shape == (400, 3, 2)
    assert log_loss(y, model.predict_proba(table)) < 0.6


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "form", [lambda s: expit(-s), lambda s: expit(-8 * s), lambda s: -np.exp(s)]
)
def test_saved_scores_may_run_backwards_on_any_scale(form):
    y = truth > 0
    plain, odd = (
        log_loss(y, SHMClassifier(allow_missing=True).fit(table, y).predict_proba(table))
        for table in (GAPS[["a", "b"]], GAPS[["a", "b"]].assign(a=form(GAPS.a)))
    )
    assert odd < 1.1 * plain


@pytest.mark.parametrize("kind", ["numbers", "classes"])
@pytest.mark.parametrize("step", ["fit", "predict"])
@pytest.mark.filterwarnings("ignore:Base model 'c' does little")
def test_a_model_that_raises_in_the_fit_is_left_out(kind, step):
    y = TARGETS[kind]
    with pytest.raises(OSError, match="server of b is down"):
        stacker(kind, b__fails=step).fit(X, y)
    with pytest.warns(UserWarning, match="'b' is left out.*OSError: the server of b is down"):
        model = stacker(kind, b__fails=step, on_failure="skip").fit(X, y)
    without = stacker(kind, b="drop", on_failure="skip").fit(X, y)
    close(margins(model, X), margins(without, X))
    assert model.used_models == ["a", "c"] and model.named_estimators_.b == "drop"


@pytest.mark.parametrize("kind", TARGETS)
def test_a_model_that_raises_later_counts_as_missing(kind):
    model = stacker(kind, on_failure="skip", gate_features=[]).fit(X, TARGETS[kind])
    expected = margins(model, X.assign(a=np.nan))
    a, b, c = model.estimators_
    a.fails = "predict"
    with pytest.warns(UserWarning, match="'a' counts as missing.*OSError: the server of a is down"):
        close(margins(model, X[["c", "b", "a"]]), expected)
    b.fails = c.fails = "predict"
    with pytest.raises(RuntimeError, match=r"(?s)Every base model failed.*server of c"):
        model.predict(X)
    a.error = KeyboardInterrupt
    with pytest.raises(KeyboardInterrupt):
        model.predict(X)


def test_failures_in_parallel_jobs_and_of_fitted_models():
    models = [("good", Ridge()), ("bad", Ridge(alpha=-1))]
    with parallel_config("threading"), pytest.warns(UserWarning, match="'bad' is left out.*alpha"):
        model = stacker("numbers", estimators=models, on_failure="skip", n_jobs=2).fit(X, truth)
    fitted = [("a", Column("a").fit(X, truth)), ("c", Column("c", "predict").fit(X, truth))]
    with pytest.warns(UserWarning, match="'c' is left out"):
        model.set_params(estimators=fitted, cv="prefit").fit(X, truth)
    assert model.used_models == ["a"]
    with pytest.raises(RuntimeError, match="Every base model failed"):
        model.set_params(a="drop").fit(X, truth)
    with pytest.raises(ValueError, match="on_failure must be"):
        stacker("numbers", on_failure="ignore").fit(X, truth)


@pytest.mark.parametrize("kind", TARGETS)
def test_a_stacker_forgets_the_models_that_it_prunes(kind):
    y, shuffled = TARGETS[kind], stacker(kind, max_models=2)
    shuffled.estimators.reverse()
    model = shuffled.fit(X, y)
    assert model.used_models == [each.column for each in model.estimators_] == ["b", "a"]
    assert model.named_estimators_.c == "drop" and model.score(X, y) > 0.8
    assert model.transform(X).shape == model.oof_outputs_.shape
    assert len(model.get_feature_names_out()) == model.oof_outputs_.shape[1]
    explanation = model.explain(X)
    assert explanation.names == ["c", "b", "a"] and not explanation["c"].any()
    assert clone(model).fit(X, y).used_models == ["b", "a"]
    for opened in saved_copies(model.set_params(c="drop")):
        close(margins(opened, X), explanation.margin)


@pytest.mark.parametrize("convert", [pd.DataFrame, lambda rows: pl.DataFrame(rows.to_dict("list"))])
def test_a_pruned_models_column_may_hold_anything_or_be_absent(convert):
    table = X[["c", "a", "b"]]
    model = SHMClassifier(max_models=2).fit(convert(table), truth > 0)
    assert model.used_models == ["a", "b"]
    for rows in (table.assign(c=np.inf), table.assign(c="down"), table[["a", "b"]]):
        close(model.decision_function(convert(rows)), model.decision_function(convert(table)), 0)
    with pytest.raises(ValueError, match=r"feature names|3 features"):
        model.predict(convert(table[["c", "a"]]))
