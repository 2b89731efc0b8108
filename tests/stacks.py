"""Small seeded problems and base models that the estimators' tests share."""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import log_loss
from sklearn.naive_bayes import GaussianNB


class Reads(ClassifierMixin, BaseEstimator):
    """Naive Bayes on the named columns alone: a column transformer's quick stand-in."""

    def __init__(self, columns):
        self.columns = columns

    def pick(self, X):
        return np.column_stack([np.asarray(X[column], dtype=float) for column in self.columns])

    def fit(self, X, y):
        self.model_ = GaussianNB().fit(self.pick(X), y)
        self.classes_ = self.model_.classes_
        return self

    def predict_proba(self, X):
        return self.model_.predict_proba(self.pick(X))

    def predict(self, X):
        return self.model_.predict(self.pick(X))


SENSORS = [("a", Reads(["a"])), ("b", Reads(["b"]))]


def sensors(rows=600, seed=0):
    """X, y and the side: sensor a is good on side 0, and b on side 1. Ungated, 75% is the limit."""
    rng = np.random.default_rng(seed)
    y, side = rng.integers(0, 2, (2, rows))
    good, bad = 2 * y - 1 + 0.4 * rng.normal(size=rows), 2.2 * rng.normal(size=rows)
    return pd.DataFrame({"a": np.where(side, bad, good), "b": np.where(side, good, bad)}), y, side


def noisy(rows, seed=0):
    """X and y, where a + b says all that can be known."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["a", "b"])
    return X, (X.a + X.b + rng.normal(size=rows) > 0).to_numpy(int)


def loss(model, X, y):
    return log_loss(y, model.predict_proba(X))
