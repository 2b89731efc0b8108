"""Stackers that are told each row's task. Each is tuned on a quarter of the rows to fit on."""

import lightgbm
import numpy as np
from datasets import cache
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler
from tasks_data import TaskRows, split

MOST_COLUMNS = 24  # of x, as many as the head's linear gate sees


@cache
def log_loss(name: str, peer: str) -> float:
    train, test = split(name)
    seen, unseen = _features(train, test)
    tasks, labels = (train.tasks.numpy(), test.tasks.numpy()), train.labels.numpy()
    held = np.random.default_rng(0).random(len(labels)) < 0.25
    stack = {"logistic": _logistic, "lightgbm": _lightgbm}[peer]
    return _loss(stack(seen, unseen, *tasks, labels, held), test.labels.numpy())


def _features(train: TaskRows, test: TaskRows) -> list[np.ndarray]:
    """The logs of the base models' probabilities, and x."""
    seen, unseen = train.x.numpy(), test.x.numpy()
    if seen.shape[1] > MOST_COLUMNS:
        projection = PCA(MOST_COLUMNS, random_state=0).fit(seen)
        seen, unseen = projection.transform(seen), projection.transform(unseen)
    logs = [rows.proba.clamp_min(1e-5).log().flatten(1).numpy() for rows in (train, test)]
    columns = [np.hstack(pair) for pair in zip(logs, (seen, unseen), strict=True)]
    scaler = StandardScaler().fit(columns[0])
    return [scaler.transform(each) for each in columns]


def _loss(proba: np.ndarray, labels: np.ndarray) -> float:
    return float(-np.log(proba[np.arange(len(labels)), labels] + 1e-9).mean())


def _logistic(seen, unseen, seen_tasks, unseen_tasks, labels, held) -> np.ndarray:
    """With a column for each task. Those columns and the others each get their own penalty."""
    one_hot = sparse.identity(max(seen_tasks.max(), unseen_tasks.max()) + 1, format="csr")

    def columns(dense: np.ndarray, tasks: np.ndarray, scale: float) -> sparse.csr_matrix:
        return sparse.hstack([scale * dense, one_hot[tasks]], format="csr")

    def held_out_loss(setting: tuple[float, float]) -> float:
        C, rows = setting[0], columns(seen, seen_tasks, setting[1])
        model = LogisticRegression(C=C, max_iter=1000).fit(rows[~held], labels[~held])
        return _loss(model.predict_proba(rows[held]), labels[held])

    settings = [(C, scale) for C in (0.1, 0.5, 2.5) for scale in (0.2, 1.0)]
    C, scale = min(settings, key=held_out_loss)
    model = LogisticRegression(C=C, max_iter=1000).fit(columns(seen, seen_tasks, scale), labels)
    return model.predict_proba(columns(unseen, unseen_tasks, scale))


def _lightgbm(seen, unseen, seen_tasks, unseen_tasks, labels, held) -> np.ndarray:
    """With the task as a category, and limits on a category's rows that suit small tasks."""
    seen, unseen = np.column_stack([seen_tasks, seen]), np.column_stack([unseen_tasks, unseen])
    options = {"objective": "multiclass", "num_class": labels.max() + 1, "num_leaves": 4}
    options |= {"min_data_per_group": 10, "max_cat_threshold": 128, "cat_smooth": 5, "max_bin": 63}
    options |= {"lambda_l2": 5, "feature_fraction": 0.5, "num_threads": 1, "verbose": -1}

    def rows(index: np.ndarray | slice) -> lightgbm.Dataset:
        return lightgbm.Dataset(seen[index], labels[index], categorical_feature=[0])

    stop = lightgbm.early_stopping(10, verbose=False)
    trial = lightgbm.train(options, rows(~held), 500, [rows(held)], callbacks=[stop])
    return lightgbm.train(options, rows(slice(None)), trial.best_iteration).predict(unseen)
