"""The peers of the accuracy benchmark. Each maps training and test rows to test probabilities."""

from collections.abc import Callable
from typing import Any

import numpy as np
from datasets import Rows, cache
from deslib.des import KNORAU, METADES
from neural_combiners import MixtureOfExperts, SharedMLP, trained
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.svm import SVC
from sklearn.utils.validation import validate_data

Combiner = Callable[[Rows, Rows], np.ndarray]
ROW_STEP = 1e-12  # a row number this small does not move DESlib's neighbourhoods


def best_single(train: Rows, test: Rows) -> np.ndarray:
    accuracy = (train.proba.argmax(2) == train.labels[:, None]).mean(0)
    return test.proba[:, accuracy.argmax()]


def mean(train: Rows, test: Rows) -> np.ndarray:
    return test.proba.mean(1)


def greedy(train: Rows, test: Rows) -> np.ndarray:
    """Caruana's ensemble selection with replacement: 50 rounds, by log loss."""
    truth = train.proba[np.arange(len(train.x)), :, train.labels]
    counts = np.zeros(truth.shape[1])
    for size in range(1, 51):
        candidates = ((truth @ counts)[:, None] + truth) / size
        counts[np.log(candidates + 1e-12).mean(0).argmax()] += 1
    return np.einsum("nzk,z->nk", test.proba, counts / counts.sum())


def tempered_greedy(train: Rows, test: Rows) -> np.ndarray:
    """The same, then the temperature of least log loss."""
    seen, unseen = (np.log(greedy(train, rows) + 1e-12) for rows in (train, test))

    def loss(sharpness: float) -> float:
        return -log_softmax(sharpness * seen, 1)[np.arange(len(seen)), train.labels].mean()

    return softmax(minimize_scalar(loss, bounds=(0.1, 10)).x * unseen, 1)


def stacker(model: Any, features: Callable[[Rows], np.ndarray]) -> Combiner:
    def combine(train: Rows, test: Rows) -> np.ndarray:
        model.fit(features(train), train.labels)
        proba = np.zeros((len(test.labels), test.proba.shape[2]))  # the fit may lack a class
        proba[:, model.classes_] = model.predict_proba(features(test))
        return proba

    return combine


def weighted_features(rows: Rows) -> np.ndarray:
    """Feature-weighted linear stacking: every output times every input, and the outputs alone."""
    weights = np.column_stack([np.ones(len(rows.x)), rows.x])
    return (weights[:, :, None] * rows.outputs[:, None]).reshape(len(rows.x), -1)


@cache
def _svm_scores(x: np.ndarray, labels: np.ndarray, x_test: np.ndarray) -> tuple[np.ndarray, ...]:
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    held_out = cross_val_predict(SVC(), x, labels, cv=folds, method="decision_function")
    return held_out, SVC().fit(x, labels).decision_function(x_test)


def with_an_svm(train: Rows, test: Rows) -> np.ndarray:
    """Logistic stacking with one more base model, scikit-learn's default RBF SVM."""
    held_out, scores = _svm_scores(train.x, train.labels, test.x)
    model = LogisticRegression(max_iter=1000)
    model.fit(np.column_stack([train.outputs, held_out]), train.labels)
    return model.predict_proba(np.column_stack([test.outputs, scores]))


class StoredOutputs(ClassifierMixin, BaseEstimator):
    """Serves DESlib one model's shared outputs, by the row number in the last column of X."""

    def __init__(self, proba: np.ndarray) -> None:
        self.proba = proba
        self.classes_ = np.arange(proba.shape[1])

    def fit(self, X: np.ndarray, y: np.ndarray) -> "StoredOutputs":
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return self.proba[np.rint(X[:, -1] / ROW_STEP).astype(int)]

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.predict_proba(X).argmax(1)


def dynamic_selection(method: type) -> Combiner:
    # DESlib 0.3.7 calls a private method that scikit-learn has dropped.
    patched = type(method.__name__, (method,), {"_validate_data": validate_data})

    def combine(train: Rows, test: Rows) -> np.ndarray:
        proba, x = np.vstack([train.proba, test.proba]), np.vstack([train.x, test.x])
        x = np.column_stack([x, ROW_STEP * np.arange(len(x))])
        pool = [StoredOutputs(column) for column in proba.swapaxes(0, 1)]
        model = patched(pool, random_state=0).fit(x[: len(train.x)], train.labels)
        queries = x[len(train.x) :]
        # Its votes and its probabilities can disagree. Accuracy goes by the votes.
        scores = np.nan_to_num(model.predict_proba(queries))
        rows, votes = np.arange(len(queries)), model.predict(queries).astype(int)
        scores[rows, votes] = scores.max(1) + 1e-9
        return scores / scores.sum(1, keepdims=True)

    return combine


PEERS: dict[str, Combiner] = {
    "Best single model": best_single,
    "Mean": mean,
    "Greedy ensemble": greedy,
    "Logistic stacking": stacker(LogisticRegression(max_iter=1000), lambda rows: rows.outputs),
    "Logistic, passthrough": stacker(
        LogisticRegression(max_iter=1000), lambda rows: rows.passthrough
    ),
    "Boosted, passthrough": stacker(
        HistGradientBoostingClassifier(random_state=0), lambda rows: rows.passthrough
    ),
    "Feature-weighted": stacker(LogisticRegression(max_iter=1000), weighted_features),
    "KNORA-U": dynamic_selection(KNORAU),
    "META-DES": dynamic_selection(METADES),
    "Logistic stacking with an RBF SVM": with_an_svm,
    "Greedy ensemble, then a temperature": tempered_greedy,
    "Class-shared MLP": trained(SharedMLP),
    "Mixture of experts": trained(MixtureOfExperts),
}
FOR_KEEL = list(PEERS)[:10]
FOR_FRAMES = ["Mean", "Greedy ensemble", "Logistic stacking"]
FOR_NETWORKS = ["Mean", "Logistic stacking", *list(PEERS)[10:]]


@cache
def peer(combiner: str, train: Rows, test: Rows) -> np.ndarray:
    return PEERS[combiner](train, test)
