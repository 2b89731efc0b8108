"""`loss`, `quantiles`, `predict_interval` and `predict_set`."""

import pickle

import numpy as np
import pytest
from helpers import close
from lightgbm import LGBMRegressor
from scipy.stats import norm
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, QuantileRegressor, Ridge
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from xgboost import XGBRegressor

from shm_torch import SHMClassifier, SHMStackingClassifier, SHMStackingRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
rng = np.random.default_rng(0)
X, X_new = rng.normal(size=(800, 2)), rng.normal(size=(4000, 2))
y, y_new = (2 * rows[:, 0] + rng.normal(size=len(rows)) for rows in (X, X_new))
LEVELS = [0.1, 0.5, 0.9]


class OwnQuantiles(Ridge):
    def predict(self, X):
        return super().predict(X)[:, None] + norm.ppf(LEVELS)


def regressor(*models, **options):
    named = [(f"model{index}", model) for index, model in enumerate(models)]
    return SHMStackingRegressor(named, 3, gate_strength=0, **options)


@pytest.mark.parametrize(("loss", "centre"), [("squared", 1), ("absolute", np.log(2))])
def test_the_loss_decides_between_the_mean_and_the_median(loss, centre):
    skewed = 2 * X[:, 0] + np.random.default_rng(1).exponential(size=len(X))
    found = regressor(Ridge(), loss=loss).fit(X, skewed).predict(X_new)
    assert abs((found - 2 * X_new[:, 0]).mean() - centre) < 0.12


@pytest.mark.parametrize("models", [[Ridge()], [OwnQuantiles()], [Ridge(), OwnQuantiles()]])
def test_quantiles_from_points_and_from_the_models_own(models):
    model = regressor(*models, quantiles=LEVELS).fit(X, y)
    found = pickle.loads(pickle.dumps(model)).predict(X_new)
    close((y_new[:, None] < found).mean(0), np.array(LEVELS), 0.04)
    close(model.explain(X_new).margin, found)
    assert 0.5 < model.score(X_new, y_new) < 0.58  # the true quantiles have 1 - 5 ** -0.5


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(QuantileRegressor(quantile=0.9, alpha=0)),
        HistGradientBoostingRegressor(loss="quantile", quantile=0.9, max_iter=30, max_depth=2),
        GradientBoostingRegressor(loss="quantile", alpha=0.9, n_estimators=30, max_depth=2),
        LGBMRegressor(objective="quantile", alpha=0.9, n_estimators=30, n_jobs=1, verbose=-1),
        XGBRegressor(objective="reg:quantileerror", quantile_alpha=0.9, n_estimators=9, n_jobs=1),
    ],
)
def test_a_model_of_a_quantile_needs_the_option(model):
    with pytest.raises(
        UserWarning, match=r"\['model1'\] are set to predict a quantile.*quantiles="
    ):
        regressor(HistGradientBoostingRegressor(), model, loss="absolute").fit(X, y)
    found = regressor(model, quantiles=[0.9]).fit(X, y).predict(X_new)
    assert abs((y_new < found[:, 0]).mean() - 0.9) < 0.04


def test_a_model_of_the_median_suits_the_absolute_loss():
    assert regressor(QuantileRegressor(alpha=0), loss="absolute").fit(X, y).score(X, y) > 0.75


@pytest.mark.parametrize(
    ("options", "target", "message"),
    [
        ({"quantiles": [0.1, 0.9]}, y, "predicts 3 numbers .* 2 levels"),
        ({}, y, "pass their levels as quantiles"),
        ({"quantiles": [0.9, 0.5, 0.1]}, y, "quantiles must"),
        ({"quantiles": LEVELS}, np.c_[y, y], "one target"),
        ({"loss": "cubic"}, y, "loss must"),
        ({"max_models": 0}, y, "max_models must"),
    ],
)
def test_bad_options(options, target, message):
    with pytest.raises(ValueError, match=message):
        regressor(OwnQuantiles(), **options).fit(X, target)


@pytest.mark.parametrize("coverage", [0.5, 0.9])
def test_intervals_cover(coverage):
    low, high = regressor(Ridge()).fit(X, y).predict_interval(X_new, coverage=coverage)
    assert abs(((low <= y_new) & (y_new <= high)).mean() - coverage) < 0.04
    assert np.median(high - low) == pytest.approx(2 * norm.ppf(0.5 + coverage / 2), rel=0.12)


@pytest.mark.parametrize("edges", [[0], [-1, 1]])
@pytest.mark.parametrize("saved", [False, True])
def test_sets_cover(edges, saved):
    labels, truth = np.digitize(y, edges), np.digitize(y_new, edges)
    if saved:
        bayes, first = GaussianNB().fit(X, labels), int(len(edges) == 1)
        outputs, rows = (bayes.predict_proba(each)[:, first:] for each in (X, X_new))
        model = SHMClassifier(gate_strength=0).fit(outputs, labels)
    else:
        models = [("linear", LogisticRegression())]
        model, rows = SHMStackingClassifier(models, 3, gate_strength=0).fit(X, labels), X_new
    sets = model.predict_set(rows, coverage=0.9)
    assert sets.dtype == bool and sets.shape == (len(truth), len(model.classes_))
    assert abs(sets[np.arange(len(truth)), truth].mean() - 0.9) < 0.03 and sets.sum(1).mean() < 1.6
