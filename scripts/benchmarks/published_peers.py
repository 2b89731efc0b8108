"""What people use in place of a stack of ours. Each takes the rows of the fit and the new rows."""

from collections.abc import Callable

import numpy as np
from lightgbm import LGBMClassifier, LGBMRegressor, early_stopping
from published_data import Rows
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

Peer = Callable[[Rows, Rows], np.ndarray]
Loss = Callable[[np.ndarray, Rows], float]
GREEDY_ROUNDS = 30


def absolute_loss(predictions: np.ndarray, rows: Rows) -> float:
    return np.average(np.abs(predictions - rows.target), weights=rows.weight)


def log_loss(proba: np.ndarray, rows: Rows) -> float:
    return -np.log(proba[np.arange(len(rows)), rows.target].clip(1e-12)).mean()


def losses_by_model(outputs: np.ndarray, rows: Rows, loss: Loss) -> np.ndarray:
    return np.array([loss(each, rows) for each in outputs.swapaxes(0, 1)])


def greedy_weights(outputs: np.ndarray, rows: Rows, loss: Loss, limit: int | None) -> np.ndarray:
    """Ensemble selection with replacement (Caruana et al., 2004), of at most `limit` models."""
    counts, total = np.zeros(outputs.shape[1]), np.zeros_like(outputs[:, :1])
    best, weights = np.inf, counts
    for size in range(1, GREEDY_ROUNDS + 1):
        losses = losses_by_model((total + outputs) / size, rows, loss)
        if np.count_nonzero(counts) == limit:
            losses[counts == 0] = np.inf
        chosen = losses.argmin()
        counts[chosen] += 1
        total += outputs[:, [chosen]]
        if losses[chosen] < best:
            best, weights = losses[chosen], counts / size
    return weights


def boost(model: LGBMClassifier | LGBMRegressor, x, target, weight, groups):
    """Fit LightGBM, with as many trees as a fifth of the groups favour."""
    model.set_params(n_estimators=1000, learning_rate=0.05, num_leaves=15, n_jobs=1, verbose=-1)
    weight = np.ones(len(x)) if weight is None else weight / weight.mean()
    fit, held = next(GroupShuffleSplit(1, test_size=0.2, random_state=0).split(x, groups=groups))
    watched = {"eval_set": [(x[held], target[held])], "eval_sample_weight": [weight[held]]}
    model.fit(
        x[fit], target[fit], weight[fit], callbacks=[early_stopping(30, verbose=False)], **watched
    )
    return model.set_params(n_estimators=model.best_iteration_).fit(x, target, weight)


# Numbers.


def mean(rows: Rows) -> np.ndarray:
    return np.nanmean(rows.scores, 1)


def filled(rows: Rows) -> np.ndarray:
    return np.where(np.isnan(rows.scores), mean(rows)[:, None], rows.scores)


def greedy(seen: Rows, new: Rows, limit: int | None = None) -> np.ndarray:
    return filled(new) @ greedy_weights(filled(seen), seen, absolute_loss, limit)


def ridge(seen: Rows, new: Rows) -> np.ndarray:
    weight = None if seen.weight is None else (seen.weight / seen.weight.mean()) ** 2
    model = RidgeCV(np.logspace(-2, 8, 11)).fit(filled(seen), seen.target, weight)
    return model.predict(filled(new))


def boosted_numbers(seen: Rows, new: Rows) -> np.ndarray:
    """LightGBM learns the error of the mean from each model's distance to it, and from x."""

    def features(rows: Rows) -> np.ndarray:
        return np.column_stack([rows.scores - mean(rows)[:, None], mean(rows), rows.x])

    groups = seen.group if seen.time is None else seen.time
    errors = seen.target - mean(seen)
    model = boost(LGBMRegressor(objective="l1"), features(seen), errors, seen.weight, groups)
    return mean(new) + model.predict(features(new))


FOR_NUMBERS: dict[str, Peer] = {
    "Mean": lambda seen, new: mean(new),
    "Median": lambda seen, new: np.nanmedian(new.scores, 1),
    "Greedy selection": greedy,
    "Ridge stacking": ridge,
    "LightGBM": boosted_numbers,
}


# Classes: raw scores (N, Z) for two of them, or votes (N, Z, K).


def softmax_weights(features: np.ndarray, target: np.ndarray) -> np.ndarray:
    """w for the logits `features` (N, K, F) @ w, with a unit normal prior."""

    def objective(w: np.ndarray) -> tuple[float, np.ndarray]:
        log_proba, rows = log_softmax(features @ w, 1), np.arange(len(target))
        expected = np.einsum("nk,nkf->f", np.exp(log_proba), features)
        return w @ w / 2 - log_proba[rows, target].sum(), w + expected - features[rows, target].sum(
            0
        )

    return minimize(objective, np.zeros(features.shape[2]), jac=True, method="L-BFGS-B").x


def with_flags():
    return make_pipeline(SimpleImputer(strategy="median", add_indicator=True), StandardScaler())


def probabilities(seen: Rows, new: Rows) -> list[np.ndarray]:
    """Each model's own calibrated probabilities (N, Z, K), for both sets of rows."""
    if seen.scores.ndim == 3:
        classes = seen.scores.shape[2]
        right = np.nanmean(seen.scores[np.arange(len(seen)), :, seen.target], 0)[:, None]
        soft = (
            r.scores * right + (1 - r.scores) * (1 - right) / (classes - 1) for r in (seen, new)
        )
        return [np.nan_to_num(each, nan=1 / classes) for each in soft]
    models = [
        make_pipeline(with_flags(), LogisticRegression()).fit(column[:, None], seen.target)
        for column in seen.scores.T
    ]
    return [
        np.stack([model.predict_proba(rows.scores[:, [z]]) for z, model in enumerate(models)], 1)
        for rows in (seen, new)
    ]


def recalibrated(seen: np.ndarray, target: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Averages of probabilities are too timid, so they get a temperature and class offsets."""

    def features(proba: np.ndarray) -> np.ndarray:
        offsets = np.tile(np.eye(proba.shape[1]), (len(proba), 1, 1))
        return np.dstack(
            [np.log(proba.clip(1e-12)), offsets[..., : 1 if proba.shape[1] == 2 else 0]]
        )

    return softmax(features(new) @ softmax_weights(features(seen), target), 1)


def averaged(average: Callable[..., np.ndarray]) -> Peer:
    def peer(seen: Rows, new: Rows) -> np.ndarray:
        known, asked = (average(each, 1) for each in probabilities(seen, new))
        return recalibrated(known, seen.target, asked)

    return peer


def greedy_classes(seen: Rows, new: Rows, limit: int | None = None) -> np.ndarray:
    known, asked = probabilities(seen, new)

    def brier(proba: np.ndarray, rows: Rows) -> float:
        return np.square(proba - np.eye(proba.shape[1])[rows.target]).mean()

    weights = greedy_weights(known, seen, brier, limit)
    return recalibrated(weights @ known, seen.target, weights @ asked)


def logistic(seen: Rows, new: Rows) -> np.ndarray:
    """Logistic regression on the scores, with a flag for each gap. No answer is no vote."""

    def columns(rows: Rows) -> np.ndarray:
        scores = rows.scores
        return scores if scores.ndim == 2 else np.nan_to_num(scores).reshape(len(rows), -1)

    grid = {"C": np.logspace(-3, 1, 5)}
    search = GridSearchCV(LogisticRegression(max_iter=500), grid, scoring="neg_log_loss", cv=4)
    model = make_pipeline(with_flags(), search).fit(columns(seen), seen.target)
    return model.predict_proba(columns(new))


def weighted_vote(seen: Rows, new: Rows) -> np.ndarray:
    known, asked = (np.nan_to_num(rows.scores).astype(float).swapaxes(1, 2) for rows in (seen, new))
    return softmax(asked @ softmax_weights(known, seen.target), 1)


def boosted_scores(seen: Rows, new: Rows) -> np.ndarray:
    return boost(LGBMClassifier(), seen.scores, seen.target, None, seen.group).predict_proba(
        new.scores
    )


def boosted_votes(seen: Rows, new: Rows) -> np.ndarray:
    """LightGBM scores each option of a question from the votes for it, their count, and x."""
    classes = seen.scores.shape[2]

    def options(rows: Rows) -> np.ndarray:
        votes = rows.scores.swapaxes(1, 2).reshape(len(rows) * classes, -1)
        return np.column_stack([votes, np.nansum(votes, 1), rows.x.repeat(classes, 0)])

    right, questions = np.eye(classes)[seen.target].ravel(), np.arange(len(seen)).repeat(classes)
    model = boost(LGBMClassifier(), options(seen), right, None, questions)
    proba = model.predict_proba(options(new))[:, 1].reshape(-1, classes)
    return proba / proba.sum(1, keepdims=True)


FOR_CLASSES: dict[str, Peer] = {
    "Mean": averaged(np.mean),
    "Median": averaged(np.median),
    "Greedy selection": greedy_classes,
    "Logistic stacking": logistic,
}
FOR_SCORES = FOR_CLASSES | {"LightGBM": boosted_scores}
FOR_VOTES = FOR_CLASSES | {"LightGBM": boosted_votes, "Weighted vote": weighted_vote}
