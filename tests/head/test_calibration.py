"""The head against answers that are known: the true posterior, a plain mean, logistic stacking."""

import pytest
import torch
from heads import classes, experts, log_loss
from sklearn.linear_model import LogisticRegression

from shm_torch import SHMHead
from shm_torch.head import Source


@pytest.mark.parametrize("count", [2, 5, 60])
@pytest.mark.parametrize("temperature", [0.2, 3.0])
def test_it_recovers_the_posterior_from_miscalibrated_models(count, temperature):
    """Given the class the models' noise is independent, so their logits add up to the truth."""
    (x, scores, labels), (x_new, new, answers) = classes(1500, count), classes(3000, count, seed=1)
    head = SHMHead().fit(x, scores / temperature, labels)
    best = log_loss(new.sum(1), answers)
    assert log_loss(head(x_new, new / temperature), answers) < 1.03 * best + 0.01
    assert best < log_loss(new.mean(1), answers) - 0.05


def test_the_shortlist_does_not_bias_a_flat_posterior():
    (_, scores, labels), (_, new, answers) = (classes(2000, 400, 1.0, seed=s) for s in (0, 1))
    logits = SHMHead().fit(None, scores, labels)(None, new)
    assert log_loss(logits, answers) < log_loss(new.sum(1), answers) + 0.03


@pytest.mark.parametrize("count", [2, 4])
def test_the_gate_finds_each_models_region(count):
    (x, scores, labels), (x_new, new, answers) = experts(800, count), experts(3000, count, seed=1)
    head = SHMHead().fit(x, scores, labels)
    logistic = LogisticRegression().fit(scores.softmax(2).flatten(1), labels)
    plain = logistic.score(new.softmax(2).flatten(1), answers)
    assert (head(x_new, new).argmax(1) == answers).double().mean() > plain + 0.05

    weights = head.explain(x_new, new).weights[torch.arange(3000), answers]
    inside = x_new.square().sum(1) < 1.4
    assert ((weights[:, 0] > weights[:, 1]) == inside).double().mean() > 0.8


def test_wide_x_gates_through_its_leading_directions():
    (x, scores, labels), (x_new, new, answers) = experts(800, 3), experts(2000, 3, seed=1)
    generator = torch.Generator().manual_seed(0)
    spread = torch.randn(2, 400, generator=generator, dtype=x.dtype)
    wide, wide_new = (
        v @ spread + torch.randn(len(v), 400, generator=generator) for v in (x, x_new)
    )
    gated = SHMHead().fit(wide, scores, labels)(wide_new, new)
    assert (
        log_loss(gated, answers)
        < log_loss(SHMHead().fit(None, scores, labels)(None, new), answers) - 0.08
    )


@pytest.mark.parametrize("kept", [0, 8])
@pytest.mark.parametrize("count", [4, 40])
def test_a_rare_or_absent_class_keeps_its_recall(count, kept):
    (x, scores, labels), (x_new, new, answers) = classes(1600, count), classes(4000, count, seed=1)
    kept = kept if count == 4 else kept // 2
    rows = (labels != 1) | ((labels == 1).cumsum(0) <= kept)
    head = SHMHead().fit(x[rows], scores[rows], labels[rows])
    ours, best = (
        (z[answers == 1].argmax(1) == 1).double().mean() for z in (head(x_new, new), new.sum(1))
    )
    assert ours > best - 0.06


def test_representative_rows_teach_that_a_class_is_rare():
    x, scores, labels = classes(1500, 3, 0.8)
    rows = (labels != 1) | ((labels == 1).cumsum(0) <= 12)
    head, usual = SHMHead(), SHMHead().fit(x[rows], scores[rows], labels[rows])
    head.fit(x[rows], scores[rows], labels[rows], models=[Source(n, None, True) for n in "abc"])
    mass = [h.predict_proba(x[rows], scores[rows])[:, 1].mean() for h in (head, usual)]
    assert 0.006 < mass[0] < 0.03 and mass[1] > 0.1  # 1.2% of the rows have that class


def test_weights_shift_the_classes_odds():
    (x, scores, labels), (x_new, new, _) = (
        classes(2000, 3, 0.8),
        classes(3000, 3, 0.8, seed=1),
    )
    odds = torch.tensor([6.0, 1.0, 1.0], dtype=x.dtype)
    ours = SHMHead().fit(x, scores, labels, odds[labels]).predict_proba(x_new, new)
    assert (ours - (new.sum(1) + odds.log()).softmax(1)).abs().mean() < 0.03


@pytest.mark.parametrize("count", [3, 50])
def test_multilabel(count):
    def draw(seed):
        generator = torch.Generator().manual_seed(seed)
        labels = torch.rand(1500, count, generator=generator) < 0.2
        noise = torch.randn(1500, 3, count, generator=generator)
        return 1.5 * (1.5 * (labels[:, None].float() - 0.5) + noise), labels

    (scores, labels), (new, answers) = draw(0), draw(1)
    logits = SHMHead().fit(None, scores, labels)(None, new)
    truth = new.sum(1) + torch.tensor(0.25).log()
    loss = torch.nn.functional.binary_cross_entropy_with_logits
    assert loss(logits, answers.float()) < 1.04 * loss(truth, answers.float())


def test_models_that_are_good_at_different_labels():
    def draw(seed):
        generator = torch.Generator().manual_seed(seed)
        labels = torch.rand(1000, 2, generator=generator) < 0.5
        signal = torch.eye(2) * (3.0 * labels[:, None] - 1.5)
        return signal + torch.randn(1000, 2, 2, generator=generator), labels

    (scores, labels), (new, answers) = draw(0), draw(1)
    ours = (SHMHead().fit(None, scores, labels)(None, new) > 0) == answers
    best = (new.diagonal(dim1=1, dim2=2) > 0) == answers
    assert ours.double().mean() > best.double().mean() - 0.015
