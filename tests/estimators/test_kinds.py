"""Whatever X the base models accept, the stacker accepts."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from sklearn.datasets import make_classification
from sklearn.ensemble import StackingClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.model_selection import cross_val_predict, cross_val_score
from sklearn.naive_bayes import GaussianNB, MultinomialNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC
from stacks import Reads

from shm_torch import SHMStackingClassifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, y = make_classification(120, 4, class_sep=2, random_state=0)


def stacker(read, *steps, **options):
    model = make_pipeline(FunctionTransformer(read), *(steps or [GaussianNB()]))
    return SHMStackingClassifier([("model", model)], 2, gate="linear", **options)


class Sliceable(dict):
    shape = (120,)

    def __getitem__(self, key):
        if isinstance(key, str):
            return super().__getitem__(key)
        return {name: value[key] for name, value in self.items()}


@pytest.mark.parametrize("container", [dict, Sliceable])
def test_a_dict_of_arrays(container):
    data = container(zip("abcd", X.T, strict=True))
    model = SHMStackingClassifier([("model", Reads(list("abcd")))], 2).fit(data, y)
    assert model.score(data, y) > 0.9 and not model.gate_report_.used


@pytest.mark.parametrize(
    ("data", "read"),
    [
        ([[*row, *[0] * (i % 3)] for i, row in enumerate(X)], lambda rows: [r[:4] for r in rows]),
        (pd.Series(list(X)), lambda rows: np.stack(list(rows))),
        ([{"row": row} for row in X], lambda rows: [r["row"] for r in rows]),
    ],
)
def test_what_the_gate_cannot_use_leaves_the_head_ungated(data, read):
    model = stacker(read).fit(data, y)
    assert model.score(data, y) > 0.9 and "the head is ungated" in str(model.gate_report_)
    gated = stacker(read, gate_features=FunctionTransformer(lambda rows: np.array(read(rows))))
    assert gated.fit(data, y).gate_report_.used == [0, 1, 2, 3]


def test_the_kind_is_decided_at_the_fit():
    ragged = [[*row, *[0] * (i % 3)] for i, row in enumerate(X)]
    model = stacker(lambda rows: [row[:4] for row in rows]).fit(ragged, y)
    close(model.predict_proba(ragged[:1]), model.predict_proba(ragged)[:1])  # one row is square

    model.fit(X.tolist(), y)
    with pytest.warns(UserWarning, match="cannot find the columns"):
        assert model.score(ragged, y) > 0.9


def test_images_gate_by_their_pixels():
    model = stacker(lambda images: images.reshape(-1, 4)).fit(X.reshape(-1, 2, 2), y)
    assert len(model.gate_report_.used) == 4 and model.score(X.reshape(-1, 2, 2), y) > 0.9


@pytest.mark.parametrize("container", [list, pd.Series])
def test_documents_with_gaps(container):
    texts = [None if i == 3 else f"w{label} w{i % 7 + 2}" for i, label in enumerate(y)]
    model = stacker(lambda rows: pd.Series(rows).fillna(""), CountVectorizer(), MultinomialNB())
    model.fit(container(texts), y)
    assert model.gate_report_["X"].startswith("hashed words")
    close(model.predict_proba(container([None])), model.predict_proba(container([""])))
    assert model.score(container(texts), y) > 0.95


def test_a_precomputed_kernel():
    kernel, svc = X @ X.T, SVC(kernel="precomputed")
    model = SHMStackingClassifier([("svc", svc)], 2).fit(kernel, y)
    expected = cross_val_predict(svc, kernel, y, cv=2, method="decision_function")
    close(model.oof_outputs_[:, 0], expected)
    plain = StackingClassifier([("svc", svc)], cv=2).fit(kernel, y)
    close(model.transform(kernel[:9]), plain.transform(kernel[:9]))
    assert (
        "kernel" in model.gate_report_["X"] and cross_val_score(model, kernel, y, cv=2).min() > 0.9
    )
