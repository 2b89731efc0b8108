"""The head as a module: shapes, explanations, gradients, saving, export and errors."""

import pickle

import numpy as np
import pytest
import torch
from helpers import close, through_safetensors, through_torch
from regressors import experts

from shm_torch import SHMHead, SHMRegressionHead
from shm_torch.errors import NotFittedError

FORMS = ["one", "column", "several", "no x"]


def problem(form, device="cpu"):
    x, predictions, targets = experts(300, {"column": 1, "several": 3}.get(form), device=device)
    return None if form == "no x" else x, predictions, targets


@pytest.mark.parametrize("form", FORMS)
def test_an_explanation_is_the_samples_plane(form, device):
    x, predictions, targets = problem(form, device)
    head = SHMRegressionHead().fit(x, predictions, targets, models=["a", "b"])
    predictions = predictions * 1.3  # some rows are then trusted only in part
    values, found = head(x, predictions), head.explain(x, predictions)
    assert values.shape == targets.shape and values.device == targets.device
    assert found.names == ["a", "b"]
    close(found.margin, values)
    close(found.contributions, found.weights * predictions.movedim(1, -1))


@pytest.mark.parametrize("gate", ["linear", "offset"])
def test_under_a_gate_of_x_the_weights_are_the_slopes(gate):
    x, predictions, targets = problem("one")
    head = SHMRegressionHead(gate=gate).fit(x, predictions, targets)
    (slopes,) = torch.autograd.grad(head(x, predictions.requires_grad_()).sum(), predictions)
    close(head.explain(x, predictions).weights, slopes)


def test_a_networks_column_goes_with_flat_targets():
    x, predictions, targets = problem("one")
    expected = SHMRegressionHead().fit(x, predictions, targets)(x, predictions)
    head = SHMRegressionHead().fit(x, predictions[..., None], targets)
    close(head(x, predictions[..., None]), expected[:, None])


def test_gradients_agree_with_finite_differences(device):
    x, predictions, targets = problem("several", device)
    head = SHMRegressionHead().fit(x, predictions, targets)
    query = [each.requires_grad_() for each in experts(3, 3, 1, device)[:2]]
    assert torch.autograd.gradcheck(head, query)
    head(*query).square().sum().backward()
    assert all(each.grad.abs().sum() > 0 for each in [*query, *head.parameters()])


def test_equal_predictions_have_finite_gradients():
    x, predictions, targets = problem("one")
    head = SHMRegressionHead().fit(x, predictions, targets)
    query = x[:2].clone().requires_grad_(), torch.zeros_like(predictions[:2]).requires_grad_()
    assert all(g.isfinite().all() for g in torch.autograd.grad(head(*query).sum(), query))


def test_vmap_no_rows_and_half_precision(device):
    x, predictions, targets = problem("one", device)
    head = SHMRegressionHead().fit(x, predictions, targets)
    expected = head(x[:6], predictions[:6])
    close(torch.vmap(head)(x[:6].view(2, 3, 2), predictions[:6].view(2, 3, 2)).flatten(), expected)
    assert head(x[:0], predictions[:0]).shape == (0,)
    values = head.half()(x[:6].half(), predictions[:6].half())
    assert values.dtype == torch.half
    close(values.double(), expected, 0.02)


@pytest.mark.parametrize("form", ["several", "no x"])
@pytest.mark.parametrize("route", [through_torch, through_safetensors, None])
def test_a_saved_fit_predicts_and_reports_the_same(form, route):
    x, predictions, targets = problem(form)
    head = SHMRegressionHead().fit(x, predictions, targets)
    assert all(value.isfinite().all() for value in head.state_dict().values())
    restored = SHMRegressionHead() if route else pickle.loads(pickle.dumps(head))
    if route:
        restored.load_state_dict(route(head.state_dict()))
    assert torch.equal(restored(x, predictions), head(x, predictions))
    assert str(restored.report()) == str(head.report()) and restored.cv_results == head.cv_results


def test_a_classifiers_state_is_refused():
    x, predictions, targets = problem("one")
    state = SHMHead().fit(x, predictions, targets > 0).state_dict()
    with pytest.raises((RuntimeError, ValueError), match="SHMHead"):
        SHMRegressionHead().load_state_dict(state)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["one", "several", "no x"])
def test_export_and_onnx_at_other_batch_sizes(form, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    x, predictions, targets = problem(form)
    given = (None if x is None else x.float(), predictions.float())
    head, rows = SHMRegressionHead().fit(*given, targets).eval(), {0: torch.export.Dim("rows")}
    shapes, path = [None if x is None else rows, rows], tmp_path / "head.onnx"
    program = torch.export.export(head, given, dynamic_shapes=shapes, strict=True)
    torch.onnx.export(head, given, path, dynamic_shapes=shapes, dynamo=True)
    session = runtime.InferenceSession(path, providers=["CPUExecutionProvider"])
    for size, stretch in [(1, 1.0), (40, 1.5)]:
        query = [None if each is None else stretch * each[:size] for each in given]
        arrays = [each.numpy() for each in query if each is not None]
        feed = dict(zip([each.name for each in session.get_inputs()], arrays, strict=True))
        close(session.run(None, feed)[0], head(*query), 2e-5)
        close(program.module()(*query), head(*query), 1e-6)


def spoilt(values, value):
    values = values.clone()
    values.view(len(values), -1)[17, -1] = value
    return values


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda p, t: (p, spoilt(t, torch.nan)), "targets have a NaN.* row 17"),
        (lambda p, t: (p, spoilt(t, -torch.inf)), "targets have a NaN.* row 17"),
        (lambda p, t: (spoilt(p, torch.nan), t), "model 'b' has a NaN.* row 17"),
        (lambda p, t: (spoilt(p.float(), torch.inf), t), "model 'b' has a NaN.* row 17"),
        (lambda p, t: (p, t > 0), "class labels.*SHMHead"),
        (lambda p, t: (p, (t > 0).long()), "class labels.*SHMHead"),
        (lambda p, t: (p, np.where(t > 0, "high", "low")), "class labels.*SHMHead"),
        (lambda p, t: (p[..., None].expand(-1, -1, 3), t.long() % 3), "class labels.*SHMHead"),
        (lambda p, t: (p, t[:-1]), "do not go with targets"),
        (lambda p, t: (p[:, 0], t), "do not go with targets"),
        (lambda p, t: (p[..., None].expand(-1, -1, 3), t), "do not go with targets"),
        (lambda p, t: (p, p), "do not go with targets"),
        (lambda p, t: (p[:-1], t[:-1]), "x has shape"),
        (lambda p, t: (p, t, torch.zeros_like(t)), "No row has a positive weight"),
    ],
)
def test_bad_data_is_refused_and_the_earlier_fit_stays(spoil, message):
    x, predictions, targets = experts(60)
    head = SHMRegressionHead(gate="linear").fit(x, predictions, targets)
    before = head(x, predictions)
    with pytest.raises(ValueError, match=message):
        head.fit(x, *spoil(predictions, targets), models=["a", "b"])
    assert torch.equal(head(x, predictions), before)


def test_counts_are_numbers():
    x, predictions, targets = experts(100)
    counts = (targets + 4).round().long()
    expected = SHMRegressionHead().fit(x, predictions + 4, counts.double())(x, predictions)
    close(SHMRegressionHead().fit(x, predictions + 4, counts)(x, predictions), expected)


def test_a_bad_query_is_refused():
    x, predictions, targets = experts(60)
    with pytest.raises(NotFittedError):
        SHMRegressionHead()(x, predictions)
    head = SHMRegressionHead().fit(x, predictions, targets)
    with pytest.raises(ValueError, match="model 1 has a NaN"):
        head(x, spoilt(predictions, torch.nan))
    with pytest.raises(ValueError, match="same models"):
        head(x, predictions[:, :1])


def test_the_head_for_classes_points_here():
    with pytest.raises(ValueError, match="SHMRegressionHead"):
        SHMHead().fit(*experts(60))
