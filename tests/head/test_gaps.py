"""`allow_missing`, raw scores, and models that go down."""

import numpy as np
import pandas as pd
import pytest
import torch
from clients import KINDS, clients, loss, new_head
from helpers import close
from regressors import peers, rmse, tensors
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from shm_torch import SHMHead, SHMRegressionHead


def with_gaps(scores, share, seed=0):
    gaps = torch.tensor(
        np.random.default_rng(seed).random(scores.shape[:2]) < share, device=scores.device
    )
    return scores.masked_fill(gaps.view(*gaps.shape, *[1] * (scores.ndim - 2)), torch.nan)


def test_by_default_the_message_names_the_model_the_rows_and_the_option():
    x, predictions, targets = peers(50)
    predictions[[4, 9], 1] = torch.nan
    for head, labels in [(SHMHead(), targets > 0), (SHMRegressionHead(), targets)]:
        with pytest.raises(ValueError, match=r"'b' has a NaN output in rows 4, 9.*allow_missing"):
            head.fit(x, predictions, labels, models="abc")


@pytest.mark.parametrize("kind", KINDS)
def test_every_route_takes_gaps(kind, device):
    rows = clients(kind, [30] * 12, 2.5, device=device)
    scores = torch.cat([with_gaps(rows.scores, 0.3), torch.nan * rows.scores[:, :1]], 1)
    x = with_gaps(rows.x, 0.1)
    head = new_head(kind, allow_missing=True).fit(x, scores, rows.labels, tasks=rows.tasks)
    silent = scores.isnan().view(360, 3, -1).all(2)
    assert silent.all(1).any()
    values = head(x, scores.requires_grad_(), rows.tasks)
    assert loss(kind, values, rows.labels) < loss(kind, head(x, scores), rows.labels)

    explanation = head.explain(x, scores, tasks=rows.tasks)
    close(explanation.margin, values)
    assert not explanation.weights.movedim(-1, 1)[silent].any()
    adapted = head.adapt(x[:30], scores[:30], rows.labels[:30])(x, scores)
    (gradient,) = torch.autograd.grad((values + adapted).square().sum(), scores)
    assert gradient.isfinite().all() and gradient[~silent].any() and not gradient[silent].any()
    # Nothing is known of the third model, so it is not believed.
    close(head(x, torch.cat([scores[:, :2], 9 + rows.scores[:, :1]], 1), rows.tasks), values)


def test_the_report_compares_each_model_on_the_rows_that_it_answered():
    x, predictions, targets = peers(400)
    predictions[:300, 0] = torch.nan
    head = SHMRegressionHead(allow_missing=True).fit(x, predictions, targets)
    first, mean = pd.DataFrame(head.report()).iloc[0], predictions.nanmean(1)
    own = rmse(predictions[300:, 0], targets[300:])
    assert first["answered"] == 0.25 and first["RMSE"] == pytest.approx(own)
    assert first["loss / mean's"] == pytest.approx((own / rmse(mean[300:], targets[300:])) ** 2)


def crowd(rows, seed):
    """200 models of unequal skill, each of which answers 2% of the rows."""
    rng, errors = np.random.default_rng(seed), np.geomspace(0.3, 4, 200)
    truth = 2 * rng.normal(size=rows)
    answers, truth = tensors(truth[:, None] + errors * rng.normal(size=(rows, 200)), truth)
    return with_gaps(answers, 0.98, seed), truth


def test_a_sparse_crowd_beats_its_mean_and_matches_logistic_regression():
    (answers, truth), (new, new_truth) = crowd(2500, 0), crowd(2000, 1)
    head = SHMRegressionHead(allow_missing=True).fit(None, answers, truth)
    assert rmse(head(None, new), new_truth) < 0.75 * rmse(new.nanmean(1).nan_to_num(0), new_truth)

    votes, new_votes = (each.sign().where(~each.isnan(), torch.nan) for each in (answers, new))
    head = SHMHead(allow_missing=True).fit(None, (votes + 1) / 2, truth > 0)
    ours = log_loss(new_truth > 0, head.predict_proba(None, (new_votes + 1) / 2).detach())
    peer = LogisticRegression().fit(votes.nan_to_num(0), truth > 0)
    assert ours < 1.02 * log_loss(new_truth > 0, peer.predict_proba(new_votes.nan_to_num(0)))


@pytest.mark.parametrize("classes", [2, 3])
def test_rules_that_vote_for_one_class_stack_as_under_logistic_regression(classes):
    def rules(rows, seed):
        rng, own = np.random.default_rng(seed), np.arange(12) % classes
        labels = rng.choice(classes, rows, p=[0.7, *[0.3 / (classes - 1)] * (classes - 1)])
        fires = rng.random((rows, 12)) < np.where(
            labels[:, None] == own, np.linspace(0.1, 0.6, 12), 0.05
        )
        votes = np.where(fires[..., None], np.eye(classes)[own], np.nan)
        return torch.tensor(votes[..., 1] if classes == 2 else votes), torch.tensor(labels), fires

    (votes, labels, fires), (new, truth, new_fires) = rules(2000, 0), rules(5000, 1)
    head = SHMHead(allow_missing=True).fit(None, votes, labels)
    peer = LogisticRegression().fit(fires, labels).predict_proba(new_fires)
    assert log_loss(truth, head.predict_proba(None, new).detach()) < 1.01 * log_loss(truth, peer)


@pytest.mark.parametrize("kind", ["classes", "binary", "number"])
def test_a_model_that_goes_down_costs_little_more_than_fitting_without_it(kind):
    def rows_of(size, draw):
        rows = clients(kind, [size], spread=0, draw=draw)
        noise = torch.tensor(np.random.default_rng(draw + 9).normal(size=rows.scores.shape))
        weak = rows.scores + noise * rows.scores.std()
        return rows._replace(scores=torch.cat([rows.scores[:, :1], weak], 1))

    rows, new = rows_of(1500, 0), rows_of(5000, 1)
    head = new_head(kind, allow_missing=True).fit(*rows[:3])
    without = new_head(kind).fit(rows.x, rows.scores[:, 1:], rows.labels)
    down = new.scores.index_fill(1, torch.tensor([0]), torch.nan)
    expected = loss(kind, without(new.x, new.scores[:, 1:]), new.labels)
    assert loss(kind, head(new.x, down), new.labels) < 1.02 * expected
    if kind == "binary":
        p = head.predict_proba(new.x, down)
        assert max((p - new.labels)[side].mean().abs() for side in (p < 0.2, p > 0.8)) < 0.03
    if kind == "number":
        low, high = head.predict_interval(new.x, down)
        assert 0.88 < ((low <= new.labels) & (new.labels <= high)).double().mean() < 0.93


RAW = {
    "backwards": lambda logits: -logits,
    "backwards, within 0 and 1": lambda logits: (-logits).sigmoid(),
    "far from 0": lambda logits: 500 + 40 * logits,
    "tiny": lambda logits: 1e-6 * logits,
    "heavy-tailed": lambda logits: (3 * logits).exp() + 5,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", RAW)
def test_scores_on_any_scale_need_no_care(name):
    rows, new = (clients("binary", [size], spread=0, draw=size) for size in (1000, 4000))
    proper = loss("binary", SHMHead().fit(None, *rows[1:3])(None, new.scores), new.labels)
    head = SHMHead().fit(None, RAW[name](rows.scores), rows.labels)
    assert loss("binary", head(None, RAW[name](new.scores)), new.labels) < 1.015 * proper
    note = next(each for each in head.report().notes if "raw scores" in each)
    assert ("backwards" in note) == ("backwards" in name)


def test_distances_to_classes_are_scores_that_run_backwards():
    rows, new = (clients("classes", [size], spread=0, draw=size) for size in (1000, 4000))
    proper = loss("classes", SHMHead().fit(None, *rows[1:3])(None, new.scores), new.labels)
    head = SHMHead().fit(None, 100 - 7 * rows.scores, rows.labels)
    assert loss("classes", head(None, 100 - 7 * new.scores), new.labels) < 1.015 * proper


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["classes", "raw", "number", "quantiles"])
def test_export_and_onnx_take_gaps(kind, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    rows = clients({"raw": "binary", "quantiles": "number"}.get(kind, kind), [300], spread=0)
    scores = torch.cat(
        [rows.scores, rows.scores.roll(1, 1) * 0.9 + rows.scores.roll(1, 0) / 10], 1
    ).float()
    scores = 100 - scores if kind == "raw" else scores
    scores[::4, 3] = torch.nan
    options = {
        "number": {"loss": "absolute", "max_models": 3},
        "quantiles": {"quantiles": [0.1, 0.9]},
    }
    head = new_head(
        "number" if kind in options else kind, allow_missing=True, **options.get(kind, {})
    )
    given, size = (with_gaps(rows.x.float(), 0.1), scores), {0: torch.export.Dim("rows")}
    head.fit(*given, rows.labels).update(*given, rows.labels).eval()
    program = torch.export.export(head, given, dynamic_shapes=[size, size], strict=True)
    torch.onnx.export(head, given, tmp_path / "head.onnx", dynamic_shapes=[size, size], dynamo=True)
    session = runtime.InferenceSession(tmp_path / "head.onnx", providers=["CPUExecutionProvider"])
    query = given[0][:40], with_gaps(scores[:40], 0.4, 1)
    feed = {each.name: part.numpy() for each, part in zip(session.get_inputs(), query, strict=True)}
    close(session.run(None, feed)[0], head(*query), 1e-4)
    close(program.module()(*query), head(*query), 1e-5)
