"""The report against scikit-learn's metrics, and the warnings about base models."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from heads import classes, experts, log_loss
from helpers import close, through_safetensors
from sklearn import metrics
from sklearn.datasets import make_circles, make_classification
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict

from shm_torch import SHMHead

NAMES = ["a", "b", "c"]


def doubts(*data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        head = SHMHead().fit(*data, **options)
    messages = [str(warning.message) for warning in caught]
    assert all(message in head.report().notes for message in messages)
    return messages


@pytest.mark.parametrize("count", [2, 5, 40])
def test_the_models_figures_are_scikit_learns(device, count):
    x, scores, labels = classes(400, count, device=device)
    weight = x[:, 0].abs()
    table = pd.DataFrame(SHMHead().fit(x, scores, labels, weight, models=NAMES).report())
    assert table["name"].tolist() == [*NAMES, "mean", "stack"]
    p, y, w = (each.cpu().numpy() for each in (scores.softmax(2), labels, weight))
    for row, each in enumerate([*p.swapaxes(0, 1), p.mean(1)]):
        close(table["accuracy"][row], metrics.accuracy_score(y, each.argmax(1), sample_weight=w))
        close(table["log loss"][row], metrics.log_loss(y, each, sample_weight=w))
    close(table["share"].sum(), 1.0)


def test_multilabel_figures_are_means_over_the_labels():
    _, scores, _ = classes(300, 4)
    labels = scores.mean(1) + scores[:, 0].flip(0) > 1
    report = SHMHead().fit(None, scores, labels).report()
    loss = torch.nn.functional.binary_cross_entropy_with_logits(scores[:, 1], labels.double())
    close(report["log loss"][1], loss)
    close(report["accuracy"][1], ((scores[:, 1] > 0) == labels).double().mean())


def test_the_stacks_log_loss_is_what_new_rows_show():
    _, new, answers = classes(20_000, 3, 0.8, seed=99)
    gaps = []
    for seed in range(30):
        _, scores, labels = classes(120, 3, 0.8, seed=seed)
        head = SHMHead().fit(None, scores, labels)
        # Both beside the true posterior, which takes out the luck of the draw.
        on_own = head.report()["log loss"][-1] - log_loss(scores.sum(1), labels)
        gaps.append(log_loss(head(None, new), answers) - log_loss(new.sum(1), answers) - on_own)
    assert abs(np.mean(gaps)) < 0.012


def test_roc_auc_is_scikit_learns():
    x, scores, labels = classes(300, 2)
    scores, weight, head = scores.round(), x[:, 0].abs(), SHMHead()
    held_out = head.fit_held_out(x, scores, labels, weight)
    for row, each in [(0, scores[:, 0]), (-1, held_out)]:
        expected = metrics.roc_auc_score(labels, each.diff()[:, 0], sample_weight=weight)
        close(head.report()["ROC AUC"][row], expected)


def test_shares_do_not_favour_timid_logits_and_gates_are_named():
    x, scores, labels = experts(800, 3)
    report = SHMHead().fit(x, scores * torch.tensor([[0.4], [1.0]]), labels).report()
    assert 0.35 < report["share"][0] < 0.65 and "x" in report["gated by"][0]
    plain = SHMHead(gate_strength=0).fit(x, scores, labels).report()
    assert plain["gated by"][:2] == ["nothing"] * 2 and "No gate" in str(plain)


def test_it_survives_saving_and_names_the_explanation():
    x, scores, labels = classes(100, 3)
    head, fresh = SHMHead().fit(x, scores, labels, models=NAMES), SHMHead()
    fresh.load_state_dict(through_safetensors(head.state_dict()))
    for twin in (fresh.report(), pickle.loads(pickle.dumps(head.report()))):
        assert twin == head.report() and str(twin) == str(head.report())
    assert fresh.explain(x, scores).names == NAMES
    with pytest.raises(ValueError, match="2 names for the 3 models"):
        head.fit(x, scores, labels, models=["a", "b"])


@pytest.mark.parametrize("count", [2, 3, 50])
@pytest.mark.parametrize("fault", ["order", "noise", "constant"])
def test_a_model_near_chance_is_named(count, fault):
    x, scores, labels = classes(300, count, 2.0)
    spoilt = {"order": scores[:, 1].roll(1, 1), "noise": scores[:, 1].flip(0), "constant": 0}
    scores[:, 1] = spoilt[fault]
    (message,) = doubts(x, scores, labels, models=NAMES)
    assert "'b'" in message and "chance" in message


def test_labels_that_are_not_the_models_columns_are_noticed_on_a_dozen_rows():
    labels = torch.arange(12) % 3
    scores = 9 * torch.eye(1000)[torch.tensor([207, 281, 985])[labels]][:, None]
    assert "other classes" in doubts(None, scores, labels)[0]


@pytest.mark.parametrize("forests", [1, 2])
def test_models_that_trained_on_the_rows_are_named(forests):
    x, y = make_classification(400, 8, flip_y=0.15, random_state=0)
    outputs = [cross_val_predict(LogisticRegression(), x, y, method="predict_proba")]
    for seed in range(forests):
        outputs.append(RandomForestClassifier(30, random_state=seed).fit(x, y).predict_proba(x))
    found = doubts(*map(torch.tensor, (x, np.stack(outputs, 1), y)), models=NAMES[: forests + 1])
    assert [message.split()[2] for message in found] == ["'b'", "'c'"][:forests]
    assert all("trained on these rows" in message for message in found)


def test_specialists_honest_weakness_and_easy_tasks_raise_no_doubt():
    assert not doubts(*experts(600, 4))
    x, y = make_circles(600, noise=0.05, factor=0.4, random_state=0)
    models = LogisticRegression(), RandomForestClassifier(20, max_depth=2, random_state=0)
    outputs = [cross_val_predict(model, x, y, method="predict_proba")[:, 1] for model in models]
    perfect = np.square(x).sum(1) < 0.5
    assert not doubts(*map(torch.tensor, (x, np.stack([*outputs, perfect], 1), y)))


def test_a_warning_that_is_an_error_leaves_the_earlier_fit():
    x, scores, labels = classes(200, 3)
    head = SHMHead().fit(x, scores, labels)
    expected = head(x, scores)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning):
        head.fit(x, scores.roll(1, 2), labels)
    close(head(x, scores), expected, 0)
