"""Models that give no answer, raise, or are dropped, against the head on outputs with NaN."""

import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from ensemble.pools import normal, points
from helpers import close, network, through_safetensors
from torch import nn

from shm_torch import SHMEnsemble, SHMHead, SHMRegressionHead

X, LABELS = points(rows=240)
TARGETS = X[:, 0] + 0.3 * normal(240, seed=1)
NAMES = np.array(["ant", "bee", "cat"])


def head(kind="auto", **options):
    return (SHMHead if kind == "auto" else SHMRegressionHead)(1.0, "linear", 0.3, cv=2, **options)


class Model(nn.Module):
    """A noisy view of x, which is silent where x[:, 2] is over a limit, and can be taken down."""

    def __init__(self, number, kind="auto", limit=math.inf, noise=0.5):
        super().__init__()
        self.number, self.kind, self.limit, self.noise = number, kind, limit, noise
        self.error, self.calls = None, 0
        self.inner = nn.Linear(3, 3, bias=False).double()
        self.inner.weight.data = torch.eye(3).double()

    def forward(self, x):
        if not torch.compiler.is_compiling():
            self.calls += 1
        if self.error is not None:
            raise self.error
        out = self.inner(x) + self.noise * (x * (20 + 7 * self.number)).sin()
        out = out.masked_fill(x[:, 2:] > self.limit, math.nan)
        return out if self.kind == "auto" else out[:, 0]


def pool(kind="auto", limits=(math.inf, 0.5, math.inf)):
    return {name: Model(z, kind, limits[z]) for z, name in enumerate("abc")}


def stacked(models, x=X):
    return torch.stack([model(x) for model in models.values()], 1)


@pytest.mark.parametrize(("kind", "labels"), [("auto", LABELS), ("regression", TARGETS)])
def test_gaps_by_every_route(kind, labels):
    models, site = pool(kind), torch.arange(240) % 4
    scores, data = stacked(models), {"x": X, "site": site}
    with pytest.raises(ValueError, match=r"'b'.*allow_missing"):
        SHMEnsemble(models, kind).fit(X, labels)
    own = head(kind, allow_missing=True).fit(X, scores, labels, tasks=site)
    ensemble = SHMEnsemble(models, head(kind), task_key="site", allow_missing=True)
    expected = own(X, scores, tasks=site)
    close(ensemble.fit(data, labels, batch_size=100)(data), expected)
    found = ensemble.explain(data, batch_size=100)
    close(found.margin, expected, 1e-6)
    assert not found.weights[X[:, 2] > 0.5][..., 1].any()

    support = {"x": X[:20], "site": torch.full((20,), 9)}
    adapted = own.adapt(X[:20], scores[:20], labels[:20], tasks=support["site"])
    close(
        ensemble.adapt(support, labels[:20])(support),
        adapted(X[:20], scores[:20], tasks=support["site"]),
    )
    ensemble.unfreeze("b")(data).square().sum().backward()
    gradient = models["b"].inner.weight.grad
    assert gradient.isfinite().all() and gradient.abs().sum() > 0


@pytest.mark.parametrize("text", [False, True])
def test_none_is_no_answer(text):
    def rule(x):
        answer = "ant" if text else [1.0, 0.0, 0.0]
        return [answer if value > 1 else None if text else [None] * 3 for value in x[:, 0]]

    def by_hand(x):
        return torch.eye(3).double()[0].expand(len(x), 3).where(x[:, :1] > 1, math.nan)

    ours, other = (
        SHMEnsemble([model, Model(0)], head(), allow_missing=True).fit(
            X, NAMES[LABELS], batch_size=3
        )
        for model in (rule, by_hand)
    )
    close(ours.predict_proba(X, batch_size=3), other.predict_proba(X), 1e-6)


def test_an_answer_that_is_no_class_counts_as_none():
    ensemble = SHMEnsemble([lambda x: ["ant"] * len(x), Model(0)], head(), allow_missing=True)
    ensemble.fit(X, NAMES[LABELS])._other_models["model0"] = lambda x: ["eh?"] * len(x)
    with pytest.warns(UserWarning, match="eh.*no answer"):
        assert not ensemble.explain(X).weights[..., 0].any()


@pytest.mark.parametrize("gate", [None, "b.inner"])
def test_a_model_that_raises_is_missing(gate):
    models = pool(limits=[math.inf] * 3)
    ensemble = SHMEnsemble(models, head(), on_failure="skip", gate_features=gate).fit(X, LABELS)
    scores = stacked(models).index_fill(1, torch.tensor([1]), math.nan)
    x = X if gate is None else X.quantile(0.5, 0).expand(240, 3)
    models["b"].error = ConnectionError("down")
    for call in (ensemble, lambda x: ensemble.explain(x).margin, ensemble.predict_proba):
        with pytest.warns(UserWarning, match=r"'b' raised ConnectionError\('down'\)"):
            found = call(X)
    close(found, ensemble.head.predict_proba(x, scores), 1e-6)
    with pytest.warns(UserWarning, match="'b' raised"):
        ensemble.update(X[:50], LABELS[:50])

    models["a"].error = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        ensemble(X)
    models["a"].error = models["c"].error = TimeoutError("slow")
    for call in (ensemble, lambda x: ensemble.fit(x, LABELS)):
        with pytest.raises(TimeoutError, match="Every base model failed"):
            call(X)


@pytest.mark.parametrize(("kind", "labels"), [("auto", LABELS), ("regression", TARGETS)])
@pytest.mark.parametrize("after", [0, 2])
def test_a_model_that_raises_in_the_fit_is_left_out(kind, labels, after):
    models, calls = pool(kind, [math.inf] * 3), []

    def flaky(x):
        calls.append(len(x))
        if len(calls) > after:
            raise ConnectionError("down")
        return Model(5, kind)(x)

    ensemble = SHMEnsemble({"flaky": flaky, **models}, head(kind), on_failure="skip")
    with pytest.warns(UserWarning, match="'flaky' raised.*left out"):
        ensemble.fit(X, labels, batch_size=50)
    assert ensemble.used_models == ["a", "b", "c"] and not ensemble.explain(X)["flaky"].any()
    assert len(calls) == after + 1
    without = SHMEnsemble(models, head(kind), on_failure="skip")
    without.load_state_dict(ensemble.state_dict())
    close(without(X), ensemble(X), 0)


@pytest.mark.parametrize(("kind", "labels"), [("auto", LABELS), ("regression", TARGETS)])
@pytest.mark.parametrize("save", [SHMEnsemble.state_dict, SHMEnsemble.fit_state_dict])
def test_dropped_models_never_run_and_need_not_be_given(kind, labels, save):
    models = {f"m{z}": Model(z, kind, noise=0.3 if z in (1, 4) else 3) for z in range(6)}
    steps = {"m0": nn.Identity(), "m4": torch.clone}
    ensemble = SHMEnsemble(models, head(kind), max_models=2, preprocess=steps).fit(X, labels)
    assert ensemble.used_models == ["m1", "m4"]
    expected = ensemble.head(X, stacked(models))
    for name in models.keys() - ensemble.used_models:
        models[name].error = AssertionError(name)
    close(ensemble(X), expected)
    assert list(ensemble.outputs(X)) == ensemble.used_models
    close(ensemble.adapt(X[:9], labels[:9]).explain(X)["m0"], torch.zeros_like(expected))

    def build(*names):
        return SHMEnsemble(
            {name: models[name] for name in names}, kind, preprocess={"m4": torch.clone}
        )

    small, again = build("m4", "m1"), build("m1", "m4", "m5")
    with warnings.catch_warnings(action="error"):
        small.load_state_dict(through_safetensors(save(ensemble)))
        again.load_state_dict(save(small))
    for twin in (small, again, pickle.loads(pickle.dumps(small))):
        close(twin.explain(X).margin, expected, 1e-6)
        assert twin.used_models == ["m1", "m4"]
    assert small.update(X[:40], labels[:40]).used_models == ["m1", "m4"]
    with pytest.raises(ValueError, match="names"):
        build("m4").load_state_dict(save(ensemble))
    assert small.fit(X, labels).explain(X).names == ["m4", "m1"]


def test_a_fit_without_stand_ins_says_that_it_cannot_skip():
    models = pool(limits=[math.inf] * 3)
    saved = SHMEnsemble(models, head()).fit(X, LABELS).state_dict()
    ensemble = SHMEnsemble(models, head(), on_failure="skip")
    with pytest.warns(UserWarning, match="made without on_failure"):
        ensemble.load_state_dict(saved)
    models["a"].error = ConnectionError("down")
    with pytest.raises(ConnectionError):
        ensemble(X)


def test_a_dropped_model_whose_layer_gates_still_runs():
    models = {"gate": network("cpu", 3, 3), "good": Model(0), "poor": Model(1, noise=9)}
    ensemble = SHMEnsemble(models, head(), max_models=1, gate_features="gate.0").fit(X, LABELS)
    assert ensemble.used_models == ["gate", "good"] and not ensemble.explain(X)["gate"].any()


@pytest.mark.parametrize(
    "options", [{"allow_missing": True}, {"on_failure": "skip", "max_models": 3}]
)
def test_early_exit_with_gaps(options):
    x, labels = points(rows=6000)
    models = pool(limits=(0.5, math.inf, 1.0)) | {"poor": Model(3, noise=9)}
    costs = {"a": 1, "b": 5, "c": 5, "poor": 1}
    ensemble = SHMEnsemble(models, head(), early_exit=0.02, costs=costs, **options)
    found = ensemble.fit(x[:1500], labels[:1500]).explain(x[1500:])
    close(found.margin, ensemble(x[1500:]), 1e-6)
    assert not found.weights[x[1500:, 2] > 0.5][..., 0].any()
    assert (found.weights[..., 2] != 0).any(1).double().mean() < 0.6
    if "on_failure" in options:
        models["a"].error = ConnectionError("down")
        with pytest.warns(UserWarning, match="'a' raised"):
            degraded = ensemble(x[:50])
            ensemble.early_exit = None
            close(degraded, ensemble(x[:50]))
        models["a"].error = None
    ensemble.early_exit = None
    assert (found.margin.argmax(1) != ensemble.predict(x[1500:])).double().mean() < 0.04


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "labels"), [("auto", LABELS), ("regression", TARGETS)])
def test_onnx_with_gaps_and_a_dropped_model(kind, labels, tmp_path):
    runtime, x = pytest.importorskip("onnxruntime"), X.float()
    models = {name: model.float() for name, model in pool(kind).items()}
    ensemble = SHMEnsemble(models, kind, allow_missing=True, max_models=2).fit(x, labels).eval()
    shapes = {"x": {0: torch.export.Dim("rows")}}
    torch.onnx.export(ensemble, (x[:2],), tmp_path / "m.onnx", dynamic_shapes=shapes, dynamo=True)
    x[0, 1] = math.nan
    (found,) = runtime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": x.numpy()})
    close(found, ensemble(x), 1e-3)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("auto", {"on_failure": "ignore"}, '"raise" or "skip"'),
        (None, {"on_failure": "skip"}, "self-tuning"),
        (None, {"allow_missing": True}, "allow_missing needs"),
        (None, {"time_key": "day"}, "time_key needs"),
        ("auto", {"time_key": "a", "task_key": "a"}, "of its own"),
        ("auto", {"loss": "absolute"}, 'loss needs.*"regression"'),
        ("auto", {"quantiles": [0.5]}, 'quantiles needs.*"regression"'),
        ("auto", {"max_models": 0}, "max_models"),
        ("regression", {"loss": "hinge"}, "loss"),
        ("regression", {"quantiles": [0.9, 0.1]}, "quantiles"),
    ],
)
def test_bad_options(kind, options, message):
    with pytest.raises(ValueError, match=message):
        SHMEnsemble([abs], kind, **options)
