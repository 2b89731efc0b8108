"""A query that differs from the fit is matched, refused, or draws a warning."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from ensemble.pools import head_of, normal, points, quick
from helpers import close, network, through_safetensors
from torch import nn

from shm_torch import SHMEnsemble, SHMRegressionHead

X, LABELS = points()


def regression(models, **options):
    return SHMEnsemble(models, SHMRegressionHead(1.0, "linear", 0.3, cv=2), **options)


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, dict])
def test_columns_in_another_order_are_matched_by_name(form):
    def by_position(x):
        return np.column_stack([x[name] for name in list(getattr(x, "columns", x))[:3]])

    columns = dict(zip("abc", X.T.numpy(), strict=True))
    ensemble, fresh = quick([by_position]).fit(form(columns), LABELS), quick([by_position])
    fresh.load_state_dict(ensemble.state_dict())
    turned = form({"extra": columns["a"], **dict(reversed(columns.items()))})
    close(fresh.predict_proba(turned, batch_size=50), ensemble.predict_proba(form(columns)))


@pytest.mark.parametrize(
    ("ids", "make"),
    [
        *((range(3), lambda v, d=d: pd.Series(v, dtype=d)) for d in (None, "Int64", "category")),
        *(("abc", lambda v, d=d: pd.Series(v, dtype=d)) for d in (None, "string", "category")),
        ("abc", lambda values: pd.Series(values, dtype=object)),
        (range(3), pl.Series),
        ("abc", pl.Series),
        ("abc", lambda values: pl.Series(values, dtype=pl.Categorical)),
    ],
)
def test_none_is_no_task_however_a_frame_stores_it(ids, make):
    def frame(sites):
        column = make(sites)
        library = pd if isinstance(column, pd.Series) else pl
        return library.DataFrame({"x": X[: len(sites), 0].numpy(), "site": column})

    sites, targets = list(ids) * 30, X[:, 0] + torch.arange(90) % 3 + 0.1 * X[:, 1]
    ensemble = regression([nn.Identity()], task_key="site").fit(frame(sites), targets)
    known, shared = ensemble(frame(sites[:2])), ensemble.head(X[:2, :1], X[:2, :1])
    assert abs(known[0] - shared[0]) > 0.3
    for size in (1, 2):
        found = ensemble.predict(frame([sites[0], None]), batch_size=size)
        close(found, [known[0].item(), shared[1].item()])
    close(ensemble(frame([None, None])), shared)


@pytest.mark.parametrize("head", ["plain", "auto", "regression"])
@pytest.mark.parametrize("form", [lambda x: x, lambda x: {"x": x}])
def test_a_model_that_ends_in_squeeze_takes_one_row(head, form):
    def model(x):
        x = x["x"] if isinstance(x, dict) else x
        return (x[:, :1] if head == "regression" else x).squeeze()

    targets = X.sum(1) if head == "regression" else LABELS
    ensemble = SHMEnsemble([model], head if head == "regression" else head_of(head))
    expected = ensemble.fit(form(X), targets, batch_size=89)(form(X))
    close(ensemble(form(X[:1])), expected[:1])
    close(ensemble.explain(form(X)).margin, expected)


@pytest.mark.parametrize(
    ("x", "row"),
    [
        (X, X[0]),
        (X, X[0].numpy()),
        (X, X[0].tolist()),
        (normal(90, 1, 2, 3), normal(1, 2, 3)),
        ({"a": X, "b": X[:, 0]}, {"a": X[0], "b": 0.5}),
        (pd.DataFrame(X.numpy()), pd.DataFrame(X.numpy()).iloc[0]),
        (pd.DataFrame(X.numpy(), columns=list("abc")), {"a": 1.0, "b": 2.0, "c": 3.0}),
    ],
)
def test_a_row_without_its_batch_dimension_is_called_that(x, row):
    ensemble = quick([lambda _: X]).fit(x, LABELS)
    for method in (ensemble, ensemble.predict, ensemble.explain):
        with pytest.raises(ValueError, match="one row without its batch dimension"):
            method(row)


@pytest.mark.parametrize("gate", [None, lambda x: x])
def test_a_gap_in_x_becomes_the_median_with_a_flag(gate, given):
    x = X.clone()
    x[::9, 0] = math.nan
    ensemble, fresh = (quick([torch.nan_to_num], gate_features=gate) for _ in range(2))
    ensemble.fit(x, LABELS)
    medians = np.nanmedian(x, 0)
    close(given.x, np.column_stack([np.where(x.isnan(), medians, x), x[:, 0].isnan()]))
    fresh.load_state_dict(through_safetensors(ensemble.state_dict()))
    query = torch.tensor([[1.0, math.nan, 2.0]], dtype=x.dtype)
    filled = torch.tensor([[1, medians[1], 2, 0]], dtype=x.dtype)
    close(fresh(query), ensemble.head(filled, query.nan_to_num()[:, None]))


def test_a_fit_of_an_earlier_format_keeps_0_for_a_gap():
    ensemble = quick([torch.nan_to_num]).fit(X + 5, LABELS)
    ensemble._schema = replace(ensemble._schema, legacy=True, medians=[])
    close(ensemble(X.where(X > 0, math.nan)), ensemble(X.relu()), 0)


def test_integer_predictions_keep_their_digits(given):
    counts = 2**40 + torch.arange(90) * 7 % 31
    ensemble = regression([lambda x: x]).fit(counts, counts + 0.1 * X[:, 0])
    assert torch.equal(given.scores[:, 0].long(), counts)
    assert (ensemble(counts) - counts).abs().max() < 0.5


@pytest.mark.parametrize("error", [KeyError("id 7"), ConnectionError("down"), ValueError("no")])
@pytest.mark.parametrize("x", [X, ["a"] * 90, pd.DataFrame(X.numpy()), {"x": X}])
def test_a_models_own_error_surfaces_without_advice(x, error):
    working = [True]

    def model(rows):
        if not working[0]:
            raise type(error)(*error.args)
        return X

    ensemble = quick({"remote": model}).fit(x, LABELS)
    working[0] = False
    calls = [lambda: ensemble.predict(x)]
    calls += [] if isinstance(error, KeyError) else [lambda: ensemble.fit(x, LABELS)]
    for call in calls:
        with pytest.raises(type(error)) as caught:
            call()
        assert caught.value.args == error.args
        (note,) = caught.value.__notes__
        assert "'remote'" in note and "preprocess" not in note


def test_threads_predict_at_once_by_every_route():
    net = nn.Sequential(network("cpu", 3, 3), nn.Dropout(), nn.Identity())
    tapped = quick({"a": net}, gate_features="a.2").fit(X, LABELS).unfreeze("a").train()
    untapped = quick({"a": net[0]}).fit(X, LABELS)
    calls = [
        lambda: tapped.predict_proba(X[:4], batch_size=2),
        lambda: tapped.explain(X[:4]).weights,
        lambda: tapped.predict(X[:4]),
        lambda: untapped(X[:4]),
    ]
    expected, interval = [call() for call in calls], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            found = list(pool.map(lambda call: call(), calls * 100))
    finally:
        sys.setswitchinterval(interval)
    assert all(map(torch.equal, found, expected * 100))
    assert net[1].training and not net[2]._forward_hooks
