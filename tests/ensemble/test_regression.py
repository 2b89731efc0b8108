"""The ensemble of regressors, against the head on predictions stacked by hand."""

import numpy as np
import pytest
import torch
from ensemble.pools import normal
from helpers import close, network, through_safetensors
from sklearn.linear_model import Ridge
from torch import nn

from shm_torch import SHMEnsemble, SHMRegressionHead


def head():
    return SHMRegressionHead(C=1.0, gate="linear", gate_strength=0.3, cv=2)


def data(*shape):
    x = normal(90, 3)
    mix = normal(3, int(np.prod(shape)), seed=1)
    return x, mix, (x @ mix + 0.5 * normal(90, mix.shape[1], seed=2)).reshape(90, *shape)


@pytest.mark.parametrize("shape", [(), (1,), (4,)])
@pytest.mark.filterwarnings("ignore:The fit left out 1 row")
def test_modules_functions_and_estimators(shape):
    x, mix, targets = data(*shape)
    targets[0] = -100  # which is no mark of a missing label here
    ridge, linear = Ridge().fit(x, targets), nn.Linear(*mix.shape, bias=False).double()
    linear.weight.data = 0.8 * mix.T
    models = [linear, lambda x: (x.tanh() @ mix).squeeze(1), ridge]
    outputs = [linear(x), models[1](x), torch.tensor(ridge.predict(x))]
    by_hand = torch.stack([each.reshape(targets.shape) for each in outputs], 1).detach()
    expected = head().fit(x, by_hand, targets)(x, by_hand)

    ensemble = SHMEnsemble(models, head()).fit(x, targets.numpy(), batch_size=40)
    assert ensemble(x).shape == targets.shape and ensemble.classes == []
    close(ensemble.predict(x), expected)
    close(ensemble.explain(x).margin, expected)
    fresh = SHMEnsemble(models, "regression")
    fresh.load_state_dict(through_safetensors(ensemble.fit_state_dict()))
    close(fresh(x), expected)
    assert fresh.is_fitted and "model2" in str(fresh.report())


@pytest.mark.parametrize(
    ("shape", "own"), [((5, 2), (5, 2)), ((2, 3, 3), (2, 3, 3)), ((3, 3), (1, 3, 3))]
)
def test_a_value_for_each_step_or_pixel(shape, own):
    x, mix, targets = data(*shape)
    ensemble = SHMEnsemble([lambda x: (2 * x @ mix).reshape(-1, *own)], head()).fit(x, targets)
    assert ensemble.predict(x, batch_size=40).shape == targets.shape
    assert (ensemble(x) - targets).std() < 0.6


def test_tasks_and_adapt():
    x, mix, targets = data()
    ids = torch.arange(90) % 5
    targets, predictions = targets + ids, x @ mix
    batch = {"x": x, "store": ids}
    ensemble = SHMEnsemble([lambda batch: batch["x"] @ mix], head(), task_key="store").fit(
        batch, targets
    )
    by_hand = head().fit(x, predictions, targets, tasks=ids)
    close(ensemble(batch), by_hand(x, predictions, tasks=ids))
    new = {"x": x[:9], "store": torch.full((9,), 7)}
    expected = by_hand.adapt(x[:9], predictions[:9], targets[:9] + 3)(x[:9], predictions[:9])
    close(ensemble.adapt(new, targets[:9] + 3)(new), expected, 1e-6)


@pytest.mark.slow
def test_export(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    x, _, _ = data()
    models = [network("cpu", 3, 2, seed=seed, dtype=torch.float32) for seed in (0, 1)]
    x, path = x.float(), str(tmp_path / "stack.onnx")
    targets = models[0](x) + models[1](x) + 0.2 * normal(90, 2, seed=3)
    ensemble = SHMEnsemble(models, "regression").fit(x, targets.detach()).eval()
    any_size = {"x": {0: torch.export.Dim("rows")}}
    program = torch.export.export(ensemble, (x[:5],), dynamic_shapes=any_size, strict=True)
    close(program.module()(x), ensemble(x), 1e-4)
    torch.onnx.export(ensemble, (x[:5],), path, dynamic_shapes=any_size, dynamo=True)
    session = runtime.InferenceSession(path, providers=["CPUExecutionProvider"])
    close(session.run(None, {"x": x.numpy()})[0], ensemble(x), 1e-4)


def test_clear_errors_leave_the_fit():
    x, mix, targets = data()
    models = {"linear": lambda x: x @ mix}
    ensemble = SHMEnsemble(models, head()).fit(x, targets)
    before = ensemble(x)
    for call, message in [
        (lambda: ensemble.fit(x, targets.log()), "NaN"),
        (lambda: ensemble.fit(x.log(), targets), "NaN"),
        (lambda: ensemble.fit(x, ["a", "b"] * 45), 'class labels.*"auto"'),
        (lambda: ensemble.fit(x, targets > 0), "class"),
        (lambda: ensemble.fit(x, x), "one value for each target"),
        (lambda: ensemble.fit(x, targets, classes=[0, 1]), "no classes"),
        (lambda: ensemble.predict_proba(x), "no probabilities"),
        (lambda: SHMEnsemble([abs], head()).fit(x, x.argmax(1)), '"auto"'),
        (lambda: SHMEnsemble(models, "auto").fit(x, targets), '"regression"'),
        (lambda: SHMEnsemble(models, "auto").fit(x, (9 * targets).long()), '"regression"'),
        (lambda: SHMEnsemble([abs], "auto").fit(x, x), '"regression"'),
        (lambda: SHMEnsemble(models).fit(x, targets), '"regression"'),
        (lambda: SHMEnsemble(models, "auto").load_state_dict(ensemble.state_dict()), "regression"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    close(ensemble(x), before, 0)
