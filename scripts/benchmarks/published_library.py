"""Libraries of hundreds of small models, for the benchmark of `max_models`."""

from typing import Any

import datasets
import numpy as np
import regression_data
from published_data import Rows
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

MODELS = 300
LIBRARIES = {"library_prices": "Ecdat/Computers", "library_phonemes": "phoneme"}


def draw_model(classes: bool, rng: np.random.Generator) -> Any:
    tree = DecisionTreeClassifier if classes else DecisionTreeRegressor
    neighbours = KNeighborsClassifier if classes else KNeighborsRegressor
    kinds = [
        LogisticRegression() if classes else Ridge(),
        tree(max_depth=rng.integers(3, 10), min_samples_leaf=5, random_state=0),
        neighbours(rng.integers(5, 30)),
    ]
    return kinds[rng.integers(len(kinds))]


@datasets.cache
def library(name: str) -> tuple[Rows, Rows]:
    """A third of the rows train the models, a third the combiners, and a third test them. Each
    model sees some of the columns. Half are specialists, which see half of one column's range."""
    classes = "/" not in LIBRARIES[name]
    if classes:
        x, target = datasets.load(LIBRARIES[name])
    else:
        frame, target = regression_data.load(LIBRARIES[name])
        x = regression_data.dense_columns().fit_transform(frame)
    x, rng = StandardScaler().fit_transform(x), np.random.default_rng(0)
    train, seen, new = np.array_split(rng.permutation(len(x)), 3)
    graded = [column for column in x[train].T if len(np.unique(column)) > 10]
    scores = []
    for index in range(MODELS):
        rows = train
        if index % 2:
            column = graded[rng.integers(len(graded))] * rng.choice([-1, 1])
            rows = train[column >= np.median(column)]
        columns = x[:, rng.permutation(x.shape[1])[: round(0.7 * x.shape[1])]]
        model = draw_model(classes, rng).fit(columns[rows], target[rows])
        scores.append(model.predict_proba(columns)[:, 1] if classes else model.predict(columns))
    whole = Rows(np.stack(scores, 1), target, x)
    return whole[seen], whole[new]
