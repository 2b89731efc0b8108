"""SHMHead as a torch module."""

import copy
import pickle

import pytest
import torch
from heads import classes, experts
from helpers import close, run_python, through_safetensors, through_torch

from shm_torch import SHMHead

FORMS = ["binary", "one column", "two classes", "classes", "absent class", "multilabel", "no x"]


def problem(form, device="cpu", rows=90):
    x, scores, labels = classes(rows, 2 if form in FORMS[:3] else 4, device=device)
    if form in FORMS[:2]:
        scores = (scores[..., 1:] - scores[..., :1]).squeeze(-1 if form == "binary" else ())
    elif form == "absent class":
        labels = labels.clamp_max(2)
    elif form == "multilabel":
        labels = scores.mean(1) + x[:, :1] > 1
    return None if form == "no x" else x, scores, labels


@pytest.mark.parametrize("form", FORMS)
def test_shapes_explanations_and_saving(device, form):
    x, scores, labels = problem(form, device)
    head = SHMHead().fit(x, scores, labels)
    logits, explanation = head(x, scores), head.explain(x, scores, names="abc")
    assert logits.shape == scores[:, 0].shape == head.predict_proba(x, scores).shape
    close(explanation.margin, logits, 1e-12)
    softmax = form not in ("binary", "one column", "multilabel")
    p = scores.softmax(-1) if softmax else scores.sigmoid()
    close(explanation.contributions, explanation.weights * (2 * p.movedim(1, -1) - 1), 1e-9)
    close(head.predict_proba(x, scores), logits.softmax(1) if softmax else logits.sigmoid(), 0)

    for route in (through_torch, through_safetensors):
        fresh = SHMHead()
        fresh.load_state_dict(route(head.state_dict()))
        close(fresh.to(device)(x, scores), logits, 0)
        assert fresh.cv_results == head.cv_results
    for twin in (pickle.loads(pickle.dumps(head)), copy.deepcopy(head).half()):
        close(twin(x, scores), logits, 0)


def test_the_offset_holds_nothing_of_a_rows_own_outputs():
    x, scores, labels = problem("binary", rows=300)
    head = SHMHead().fit(x, scores, labels)
    close(head.explain(x, scores).offset, head.explain(x, -2 * scores.flip(1)).offset, 1e-9)
    at_half = head.explain(x, 0 * scores).weights
    close(at_half, head.explain(x, 0 * scores + 1e-4).weights, 1e-3)


@pytest.mark.parametrize("form", ["binary", "two classes", "classes", "multilabel"])
def test_every_kind_of_output_gives_the_same_result(form):
    x, logits, labels = problem(form, rows=400)
    p = logits.softmax(-1) if "classes" in form else logits.sigmoid()
    expected = SHMHead().fit(x, logits, labels)(x, logits)
    mixed = torch.stack([logits[:, 0], p[:, 1], p[:, 2].log()], 1)
    for scores, tolerance in [(p, 1e-6), (p.log(), 1e-6), (mixed, 1e-6), (p.float(), 2e-2)]:
        found = SHMHead().fit(x, scores, labels)(x, scores)
        assert found.dtype == scores.dtype
        close(found, expected, tolerance)


def test_scores_of_unknown_scale_and_classes_that_are_ruled_out():
    x, scores, labels = problem("classes")
    small, large = (
        SHMHead(output_kinds="score").fit(x, s, labels)(x, s) for s in (scores / 1e3, scores * 1e3)
    )
    close(small, large, 1e-6)
    scores[:, 0, 3] = -torch.inf
    head = SHMHead().fit(x, scores, labels)
    (gradient,) = torch.autograd.grad(head(x, scores.requires_grad_()).square().sum(), scores)
    assert gradient.isfinite().all()


def test_each_task_is_tuned_on_its_own():
    tasks = [experts(120, 3), experts(120, 3, seed=1)]
    x, scores, labels = map(torch.stack, zip(*tasks, strict=True))
    weight = torch.ones(2, 120)
    weight[1, 70:], scores[1, 70:], labels[0] = 0, torch.nan, labels[0].clamp_max(1)
    head = SHMHead().fit(x, scores, labels, weight)
    for task, rows in enumerate([120, 70]):
        alone = SHMHead().fit(x[task, :rows], scores[task, :rows], labels[task, :rows])
        close(head(x[0], scores[0])[task], alone(x[0], scores[0]), 1e-7)
        assert head.best_params[task] == alone.best_params
    with pytest.raises(ValueError, match=r"Task 1: .* only one class"):
        head.fit(x, scores, labels * (torch.arange(2) == 0)[:, None], weight)


@pytest.mark.parametrize("form", ["binary", "absent class"])
def test_gradients_match_finite_differences(form):
    x, scores, labels = problem(form)
    head = SHMHead().fit(x, scores, labels)
    queries = [(0.9 * t[:3]).requires_grad_() for t in (x, scores)]
    assert torch.autograd.gradcheck(head, queries, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(head, queries)
    close(
        torch.func.vmap(head)(x.view(9, 10, 3), scores.unflatten(0, (9, 10))).flatten(0, 1),
        head(x, scores),
    )


def test_an_optimiser_built_before_the_fit_tunes_the_head():
    x, scores, labels = problem("classes")
    head = SHMHead()
    optimiser = torch.optim.Adam(head.parameters(), 0.01)
    head.fit(x, scores, labels)
    losses = []
    for _ in range(20):
        optimiser.zero_grad()
        losses.append(torch.nn.functional.cross_entropy(head(x, scores), (labels + 1) % 4))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.5 * losses[0] and all(p.grad.any() for p in head.parameters())


def test_set_values_are_used_as_given():
    x, scores, labels = experts(150, 3)
    table = SHMHead(C=3.0, gate="rbf").fit(x, scores, labels).cv_results
    assert {*table["param_gate"]} == {"rbf"} and {*table["param_C"]} == {3.0}
    assert len({*table["param_gate_strength"]}) > 1
    fixed = SHMHead(2.0, "linear", 0.5).fit(x, scores, labels)
    assert fixed.cv_results["params"] == [{"gate": "linear", "gate_strength": 0.5, "C": 2.0}]
    ungated = SHMHead(gate_strength=0).fit(x, scores, labels)
    close(ungated(x, scores), ungated(x.flip(0), scores), 0)
    offset = SHMHead(gate="offset").fit(x, scores, labels)
    close(offset.explain(x, scores).weights, offset.explain(x.flip(0), scores).weights, 0)


@pytest.mark.parametrize("gate", ["auto", "offset", "paper"])
def test_many_classes_and_rows_in_blocks(gate, monkeypatch):
    x, scores, labels = classes(200, 35)
    head = SHMHead(gate=gate).fit(x, scores, labels)
    whole = head(x, scores)
    assert (whole.argmax(1) == labels).double().mean() > 0.55
    monkeypatch.setattr("shm_torch.head.prediction.BLOCK_ENTRIES", 1)
    close(head(x, scores), whole, 1e-9)
    close(head.explain(x, scores).margin, whole, 1e-9)
    assert head(x[:0], scores[:0]).shape == (0, 35)


def test_bad_input_is_refused_and_the_fit_stays():
    x, scores, labels = problem("classes")
    head = SHMHead().fit(x, scores.softmax(2), labels)
    expected, hole = head(x, scores.softmax(2)), torch.arange(90)[:, None] == 5
    for call, message in [
        (lambda: SHMHead(C=0), "C must be"),
        (lambda: SHMHead(gate="tree"), "gate must be"),
        (lambda: SHMHead(gate_strength=-1), "gate_strength must be"),
        (lambda: SHMHead(cv=1), "at least 2"),
        (lambda: SHMHead(output_kinds="odds"), "output_kinds must be"),
        (lambda: SHMHead(output_kinds=["logit"]).fit(x, scores, labels), "1 entries"),
        (lambda: SHMHead(gate="paper").fit(None, scores, labels), "needs raw inputs"),
        (lambda: SHMHead()(x, scores), "not fitted"),
        (lambda: head.fit(x, list(scores.unbind(1)), labels), r"torch.stack\(outputs, 1\)"),
        (lambda: head.fit(x, scores, labels[:9]), "do not go with"),
        (lambda: head.fit(x[:9], scores, labels), "x has shape"),
        (lambda: head.fit(x[:, None, None], scores, labels), "SHMEnsemble"),
        (lambda: head.fit(x, scores, labels + 1), "from 0 to 3.*is 4"),
        (lambda: head.fit(x, scores[..., 0], labels), "from 0 to 1"),
        (lambda: head.fit(x, scores, labels * 0), "only one class"),
        (lambda: head.fit(x, scores, scores[:, 0]), "must be 0 or 1"),
        (lambda: head.fit(x, scores, labels, -labels), "sample_weight"),
        (lambda: head.fit(x.masked_fill(hole, torch.nan), scores, labels), r"NaN.* at \[5, 0\]"),
        (lambda: head.fit(x, scores.masked_fill(hole[..., None], torch.nan), labels), "model 0"),
        (lambda: head.fit(x, scores, labels, groups=labels * 0), "2 distinct groups"),
        (lambda: head.fit(x, scores, labels, splits=[([0], [90])]), "from 0 to 89"),
        (lambda: head.fit(x, scores, labels, splits=5), "pairs"),
        (lambda: head.fit(x, scores, labels, groups=labels, splits=[]), "not both"),
        (lambda: head(None, scores), "0 columns"),
        (lambda: head(x, scores[:, :2]), "same models"),
        (lambda: head(x, scores), "say 'logit' in output_kinds"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    close(head(x, scores.softmax(2)), expected, 0)


def test_it_prints_only_when_asked_and_leaves_the_generator_alone(capsys):
    state = torch.get_rng_state()
    with torch.autocast("cpu"), torch.inference_mode():
        SHMHead().fit(*classes(100, 40))
    assert capsys.readouterr() == ("", "") and torch.equal(state, torch.get_rng_state())
    SHMHead().fit(*problem("binary"), verbose=True)
    assert "100%" in capsys.readouterr().err


def test_it_needs_neither_scikit_learn_nor_numpy_arrays():
    code = """
import sys, torch, shm_torch
torch.Tensor.numpy = torch.Tensor.__array__ = None
x, labels = torch.randn(60, 2), torch.arange(60) % 3
shm_torch.SHMHead().fit(x, torch.randn(60, 2, 3), labels, groups=torch.arange(60) // 4)
print(sorted({"scipy", "sklearn", "torch._dynamo"} & set(sys.modules)))
"""
    assert run_python("-c", code).stdout.strip() == "[]"


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_export_and_onnx_at_other_batch_sizes(form, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    x, scores, labels = problem(form)
    given = (None if x is None else x.float(), scores.float())
    head, rows = SHMHead().fit(*given, labels).eval(), {0: torch.export.Dim("rows")}
    shapes = [None if x is None else rows, rows]
    program = torch.export.export(head, given, dynamic_shapes=shapes, strict=True)
    torch.onnx.export(head, given, tmp_path / "head.onnx", dynamic_shapes=shapes, dynamo=True)
    session = runtime.InferenceSession(tmp_path / "head.onnx", providers=["CPUExecutionProvider"])
    for size in (1, 7):
        query = [None if t is None else t[:size] for t in given]
        feed = {
            name: t.numpy() for name, t in zip(("x", "scores"), query, strict=True) if t is not None
        }
        close(session.run(None, feed)[0], head(*query), 2e-5)
        close(program.module()(*query), head(*query), 1e-6)
