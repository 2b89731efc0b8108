"""Losses, time, quantiles, intervals and sets, against the head on outputs stacked by hand."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from ensemble.pools import normal, points, quick
from helpers import close, through_safetensors
from torch import nn

from shm_torch import SHMEnsemble, SHMRegressionHead

X = normal(300, 3)
Y = X[:, 0] + 0.5 * normal(300, seed=1) + torch.linspace(0, 2, 300)
MODELS = {"a": nn.Linear(3, 1).double(), "b": nn.Linear(3, 1).double()}
for model, row in zip(MODELS.values(), ([1, 0.3, 0], [1, 0, -0.3]), strict=True):
    model.load_state_dict({"weight": torch.tensor([row]), "bias": torch.zeros(1)})
SCORES = torch.cat([model(X) for model in MODELS.values()], 1).detach()
LEVELS = [0.1, 0.5, 0.9]
DAYS = np.datetime64("2024-01-01") + np.arange(300) // 3


def head(**options):
    return SHMRegressionHead(1.0, "linear", 0.3, cv=2, **options)


def test_the_loss_reaches_the_head():
    expected = SHMRegressionHead(loss="absolute").fit(X, SCORES, Y)(X, SCORES)
    close(SHMEnsemble(MODELS, "regression", loss="absolute").fit(X, Y)(X), expected)


def columns(rows, day):
    return {**dict(zip("uvw", X[rows].T.numpy(), strict=True)), "day": day}


@pytest.mark.parametrize(
    "form",
    [
        lambda rows: {"input": X[rows], "day": DAYS[rows]},
        lambda rows: {"input": X[rows], "day": DAYS[rows].tolist()},
        lambda rows: {"input": X[rows], "day": pd.Series(DAYS[rows].astype("M8[ns]"))},
        lambda rows: {"input": X[rows], "day": torch.from_numpy(DAYS[rows].astype(int))},
        lambda rows: pd.DataFrame(columns(rows, pd.to_datetime(DAYS[rows], utc=True))),
        lambda rows: pl.DataFrame(columns(rows, DAYS[rows])),
        lambda rows: pl.DataFrame(columns(rows, DAYS[rows].astype(int))),
    ],
)
def test_time_and_updates_reach_the_head(form):
    old, new = slice(210), slice(210, None)
    own = head().fit(X[old], SCORES[old], Y[old], time=DAYS[old])
    ensemble, restored = (SHMEnsemble(MODELS, head(), time_key="day") for _ in range(2))
    before = ensemble.fit(form(old), Y[old], batch_size=100)(form(new))
    close(before, own(X[new], SCORES[new]), 1e-6)

    restored.load_state_dict(through_safetensors(ensemble.state_dict()))
    own.update(X[new], SCORES[new], Y[new], time=DAYS[new])
    assert restored.update(form(new), Y[new], batch_size=40) is restored
    close(restored(form(new)), own(X[new], SCORES[new]), 1e-6)
    lag, updated = ((each - Y[new])[-30:].mean() for each in (before, restored(form(new))))
    assert abs(updated) < abs(lag) / 2  # it has caught up with the latest level


def test_a_bad_update_changes_nothing():
    x, labels = points()
    ensemble = quick([nn.Identity()], time_key="day").fit({"input": x, "day": range(90)}, labels)
    before, later = ensemble({"input": x}), {"input": x, "day": np.arange(90, 180)}
    for call, message in [
        (lambda: ensemble.update({"input": x}, labels), "no entry 'day'"),
        (lambda: ensemble.fit({"input": x}, labels), "no entry 'day'"),
        (lambda: ensemble.update(later, labels + 1), "not among the classes"),
        (lambda: quick([abs]).update(x, labels), "not fitted"),
        (lambda: quick([abs], early_exit=0.1).update(x, labels), "early_exit = None"),
        (lambda: SHMEnsemble([abs]).fit(x, labels).update(x, labels), '"auto"'),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    close(ensemble({"input": x}), before, 0)
    assert (ensemble.update([later | {"labels": labels * 0}])(later) - before)[:, 0].mean() > 0


@pytest.mark.parametrize("own", [(False, False), (True, False), (True, True)])
def test_quantiles_from_points_or_from_the_models_own(own):
    shifts = [torch.tensor([-0.6, 0, 0.6]) * has for has in own]
    models = {
        name: (lambda x, m=model, s=shift: m(x) + s) if has else model
        for (name, model), shift, has in zip(MODELS.items(), shifts, own, strict=True)
    }
    scores = SCORES[..., None] + torch.stack(shifts) if any(own) else SCORES
    expected = head(quantiles=LEVELS).fit(X, scores, Y)(X, scores)
    ensemble, restored = (
        SHMEnsemble(models, head(), quantiles=LEVELS),
        SHMEnsemble(models, "regression"),
    )
    close(ensemble.fit(X, Y, batch_size=100).predict(X), expected, 1e-6)
    restored.load_state_dict(ensemble.fit_state_dict())
    found = restored.explain(X, batch_size=100)
    assert found.weights.shape == (300, 3, 2) and len(pd.DataFrame(found[0])) == 9
    close(found.margin, expected, 1e-6)


def test_quantiles_for_each_step_of_a_horizon():
    x = X.view(100, 3, 3)
    ensemble = SHMEnsemble([lambda x: x[..., :1] + torch.arange(3)], head(), quantiles=LEVELS)
    found, targets = ensemble.fit(x, Y.view(100, 3))(x), Y.view(100, 3, 1)
    close((targets < found).double().mean((0, 1)), LEVELS, 0.1)
    with pytest.raises(ValueError, match="last dimension of 3"):
        SHMEnsemble([lambda x: x[:, :2]], head(), quantiles=LEVELS).fit(X, Y)
    with pytest.raises(ValueError, match=r"quantiles=\["):
        SHMEnsemble([nn.Identity()], head()).fit(X, Y)


@pytest.mark.parametrize("targets", [Y, Y[:, None]])
def test_intervals(targets):
    site = torch.arange(300) % 3
    data = {"input": X, "site": site}
    ensemble = SHMEnsemble(MODELS, head(), task_key="site").fit(data, targets)
    expected = ensemble.head.predict_interval(X, SCORES, site, coverage=0.8)
    for found, end in zip(
        ensemble.predict_interval(data, coverage=0.8, batch_size=99), expected, strict=True
    ):
        close(found, end.view(targets.shape))
    with pytest.raises(ValueError, match="predict_interval"):
        ensemble.predict_set(data)


@pytest.mark.parametrize(("classes", "options"), [(2, {}), (3, {}), (3, {"early_exit": 0.05})])
def test_sets(classes, options):
    x, labels = points(classes, 600)
    scores = x if classes == 3 else x[:, 1] - x[:, 0]
    ensemble = quick([lambda x: x if classes == 3 else x[:, 1] - x[:, 0]], **options).fit(x, labels)
    found = ensemble.predict_set(x, coverage=0.95, batch_size=250)
    assert torch.equal(found, ensemble.head.predict_set(x, scores[:, None], coverage=0.95))
    assert found.shape == (600, classes) and found[range(600), labels].double().mean() > 0.92
    with pytest.raises(ValueError, match="predict_set"):
        ensemble.predict_interval(x)
