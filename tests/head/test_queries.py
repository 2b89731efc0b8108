"""What differs between the fit and a query is matched, refused, or warned of."""

import pickle
import unicodedata

import pandas as pd
import polars as pl
import pytest
import torch
from clients import clients, loss, new_head
from regressors import peers

from shm_torch import Adapted, SHMRegressionHead

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("library", [pd, pl])
def test_a_frames_columns_are_matched_by_name(library):
    x, predictions, targets = peers(100)
    x, predictions = (
        library.DataFrame(dict(zip(names, each.numpy().T, strict=True)))
        for names, each in [("uvw", x), ("abc", predictions)]
    )
    head = SHMRegressionHead().fit(x, predictions, targets)
    assert head.report()["name"][:3] == ["a", "b", "c"]
    assert torch.equal(head(x[["w", "u", "v"]], predictions[["c", "b", "a"]]), head(x, predictions))
    predictions.columns = ["a", "b", "other"]
    with pytest.warns(UserWarning, match=r"lacks the columns \['c'\]"):
        head(x, predictions)


def test_task_ids_match_whatever_their_case_spaces_or_unicode_form():
    rows = clients("number", [20] * 10)
    names = [f"Café {task}" for task in rows.tasks.tolist()]
    head = new_head("number").fit(*rows[:3], tasks=names)
    respelt = [
        unicodedata.normalize("NFD", f" {name.upper()}".replace(" ", "\xa0")) for name in names
    ]
    assert torch.equal(head(*rows[:2], respelt), head(*rows[:2], names))
    with pytest.warns(UserWarning, match="Next to none of the task ids"):
        head(*rows[:2], [name[-1] for name in names])
    head(*rows.at(slice(3))[:2], ["new"] * 3)


@pytest.mark.parametrize("dtype", ["Int64", "category", None])
def test_a_gap_in_a_column_of_ids_is_no_task(dtype):
    rows = clients("number", [20] * 10)
    head, query = new_head("number").fit(*rows[:3], tasks=rows.tasks), rows.at(slice(2))[:2]
    assert torch.equal(head(*query, pd.Series([3, None], dtype=dtype)), head(*query, [3, None]))


@pytest.mark.parametrize("kind, rows", [("classes", 3), ("binary", 30)])
def test_probabilities_after_logits_are_warned_of(kind, rows):
    x, scores, labels, _ = clients(kind, [2000])
    head = new_head(kind).fit(x, scores, labels)
    head(x[:rows], scores[:rows])
    with pytest.warns(UserWarning, match="look like probabilities"):
        head(x[:rows], (scores.softmax(-1) if kind == "classes" else scores.sigmoid())[:rows])


def test_a_lone_absurd_prediction_is_warned_of_but_a_trend_is_not():
    x, predictions, targets = peers(200)
    head = SHMRegressionHead().fit(x, predictions, targets, models="abc")
    head(x, predictions + 1000)
    predictions[7, 1] = 1000
    with pytest.warns(UserWarning, match="'b' predicts 1000 in row 7"):
        head(x, predictions)


def test_a_flat_row_is_called_one():
    _, predictions, targets = peers(50)
    with pytest.raises(ValueError, match="one row without its batch dimension"):
        SHMRegressionHead().fit(None, predictions, targets)(None, predictions[0])


@pytest.mark.parametrize("kind", ["classes", "number"])
def test_adapt_by_id_keeps_what_the_fit_knew_and_pickles(kind):
    rows, few, test = (
        clients(kind, sizes, draw=d)
        for d, sizes in enumerate([[40] * 20, [1] * 19 + [0] + [30] * 10, [100] * 30])
    )
    head = new_head(kind).fit(*rows[:3], tasks=rows.tasks)
    adapted = head.adapt(*few[:3], tasks=few.tasks)
    before, after = (each(*test[:2], test.tasks).split(2000) for each in (head, adapted))
    known, new = (
        loss(kind, a, labels) / loss(kind, b, labels)
        for a, b, labels in zip(after, before, test.labels.split(2000), strict=True)
    )
    assert known < 1.005 and new < 0.9
    copied = pickle.loads(pickle.dumps(adapted))
    assert isinstance(copied, Adapted) and torch.equal(
        copied(*test[:2], test.tasks), torch.cat(after)
    )
