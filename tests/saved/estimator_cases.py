"""The estimators behind the saved files, one for each kind of input and target.

Their models and transformer are our own, so that the pickles do not age with scikit-learn.
"""

import pickle

import numpy as np
import pandas as pd
from safetensors.numpy import load_file
from scipy import sparse
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator

from shm_torch import SHMClassifier, SHMStackingClassifier, SHMStackingRegressor

FIELDS = ("weights", "contributions", "offset")


def first_numbers(X):
    """Three numbers for each row of a frame, a matrix or a list of documents."""
    if isinstance(X, list):
        return np.array([[text.count(word) for word in ("red", "green", "blue")] for text in X])
    if sparse.issparse(X):
        return X[:, :3].toarray()
    return np.asarray(X)[:, :3].astype(float)


class Votes(BaseEstimator):
    """Predicts the class whose mean is nearest, in two of the first three columns."""

    def __init__(self, skip=0):
        self.skip = skip

    def fit(self, X, y):
        self.classes_ = np.unique(y)
        self.means_ = np.array([self.read(X)[y == label].mean(0) for label in self.classes_])
        return self

    def read(self, X):
        return np.delete(first_numbers(X), self.skip, 1)

    def closeness(self, X):
        return -np.square(self.read(X)[:, None] - self.means_).sum(2)

    def predict(self, X):
        return self.classes_[self.closeness(X).argmax(1)]


class Scores(Votes):
    def decision_function(self, X):
        return self.closeness(X)


class Shares(Votes):
    def predict_proba(self, X):
        return softmax(self.closeness(X), 1)


class Labels(BaseEstimator):
    def __init__(self, slope=1):
        self.slope = slope

    def fit(self, X, y):
        return self

    def predict_proba(self, X):
        return expit(self.slope * first_numbers(X))


class Line(BaseEstimator):
    """Least squares on two of the first three columns."""

    def __init__(self, skip=0):
        self.skip = skip

    def fit(self, X, y):
        self.slopes_ = np.linalg.lstsq(self.read(X), y, rcond=None)[0]
        return self

    def read(self, X):
        return np.delete(first_numbers(X), self.skip, 1)

    def predict(self, X):
        return self.read(X) @ self.slopes_


class Squares(BaseEstimator):
    def fit_transform(self, X, y=None):
        self.centre_ = first_numbers(X).mean(0)
        return self.transform(X)

    def transform(self, X):
        return np.square(first_numbers(X) - self.centre_)


def cases(folder):
    """For each name an unfitted estimator, X and y, made from the folder's random numbers."""
    x, noise = load_file(folder / "expected.safetensors")["x"]
    three, two = (x + 0.7 * noise).argmax(1), x.sum(1) + noise[:, 0] > 0
    words, several = np.array(["red", "green", "blue"]), (x + noise > 0).astype(int)
    frame = pd.DataFrame(x, columns=["a", "b", "c"]).assign(
        colour=pd.Series(words[noise.argmax(1)]).mask(x[:, 0] > 1),
        day=pd.to_datetime((noise[:, 1] * 99).round(), unit="D").where(x[:, 1] < 0.8),
        size=np.where(x[:, 2] > 0.7, np.nan, noise[:, 2]),
        id=np.arange(len(x)),
    )
    wide = sparse.csr_matrix(np.hstack([x, np.sin(noise[:, :1] * np.arange(40)).clip(0)]))
    documents = [" ".join(words[[row.argmax(), *(row > 0.3).nonzero()[0]]]) for row in x]
    per_class = np.hstack([softmax(x, 1), softmax(x + noise, 1), noise])

    def stacker(models=None, **options):
        models = models or [("first", Shares(0)), ("gone", "drop"), ("second", Shares(1))]
        return SHMStackingClassifier(models, 2, **{"gate": "linear"} | options)

    texts = frame.assign(amount=[f"{1000 * value:,.1f}" for value in noise[:, 0]])
    texts["shop"] = [f"shop {row % 20}" for row in range(len(x))]
    mixed = [("votes", Votes(0)), ("scores", Scores(1)), ("shares", Shares(2))]
    found = {
        "frame": (stacker(gate="rbf"), frame, words[three]),
        "named": (stacker(gate_features=["colour", "day"]), frame, two),
        "sparse": (stacker(), wide, two),
        "documents": (stacker(), documents, words[three]),
        "transformer": (stacker(gate="offset", gate_features=Squares()), x, two),
        "methods": (stacker(mixed), x, three + 3),
        "multilabel": (stacker([("soft", Labels(1)), ("hard", Labels(3))]), x, several),
        "ungated": (stacker(gate_features=[]), x, two),
        "per_class": (SHMClassifier(6, gate="paper", cv=2), per_class, words[three]),
        "shared": (SHMClassifier(2, gate="linear", layout="shared", cv=2), frame, three),
        "outputs_only": (SHMClassifier(cv=2, class_weight="balanced"), x, two),
    }
    if folder.name != "format1":
        found["texts"] = (stacker(gate_features=["amount", "shop"]), texts, two)
    if folder.name not in ("format1", "format2"):
        sites = frame.assign(site=[f"site {row % 4}" for row in range(len(x))])
        lines, amount = [("first", Line(0)), ("second", Line(1))], x.sum(1) + noise[:, 0]
        lone = np.column_stack([x.argmax(1), three + noise[:, 0], noise])
        found |= {
            "task_column": (stacker(task_column="site"), sites, np.arange(len(x)) % 4 > 1 - two),
            "lone_columns": (SHMClassifier(2, gate="linear", cv=2), lone, three),
            "regressor": (SHMStackingRegressor(lines, 2), frame, amount),
            "regressor_tasks": (
                SHMStackingRegressor(lines, 2, gate="linear", task_column="site"),
                sites,
                amount + 3 * (np.arange(len(x)) % 4),
            ),
        }
    if folder.name not in ("format1", "format2", "format3"):
        weeks, gaps = sites.assign(week=np.arange(len(x)) // 4), np.where(noise > 1, np.nan, x)
        options = {"task_column": "site", "time_column": "week", "on_failure": "skip"}
        found |= {
            "quantiles": (
                SHMStackingRegressor(lines, 2, quantiles=[0.2, 0.8], **options),
                weeks,
                amount,
            ),
            "pruned": (stacker(mixed, max_models=2, class_weight="balanced"), x, three),
            "gaps": (SHMClassifier(cv=2, allow_missing=True, max_models=2), gaps, two),
        }
    return found


def results(estimator, X):
    """All that a fitted estimator says about X, as arrays."""
    explanation = estimator.explain(X)
    found = {field: getattr(explanation, field) for field in FIELDS}
    found |= {"names": explanation.names, "labels": estimator.predict(X)}
    found["blend"] = estimator.cv_results_["blend_weight"]
    if hasattr(estimator, "predict_proba"):
        found["proba"] = estimator.predict_proba(X)
    if hasattr(estimator, "transform"):
        found["outputs"] = estimator.transform(X)
    if hasattr(estimator, "transform") and estimator.task_column is None:
        found["inputs"] = estimator.encoder_.transform(X)
    return {key: np.asarray(value) for key, value in found.items()}


def write_estimators(folder):
    saved, expected = {}, {}
    for name, (estimator, X, y) in cases(folder).items():
        saved[name] = estimator.fit(X, y)
        expected |= {f"{name}.{key}": value for key, value in results(estimator, X).items()}
    saved |= {f"unfitted_{name}": cases(folder)[name][0] for name in ("frame", "shared")}
    for name, estimator in saved.items():
        (folder / f"estimator_{name}.pickle").write_bytes(pickle.dumps(estimator, 5))
    np.savez_compressed(folder / "estimators.npz", **expected)
