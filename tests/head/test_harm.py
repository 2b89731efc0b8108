"""Where a gate could do harm, the head is held to plain stacking."""

import numpy as np
import pytest
import torch
from heads import classes, experts, log_loss
from helpers import close, through_safetensors
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score

from shm_torch import SHMHead


@pytest.mark.parametrize("kept", [200, 4])
def test_far_from_the_fit_the_planes_are_the_ungated_ones(device, kept):
    x, scores, labels = experts(600, 3, device=device)
    rows = (labels != 1) | ((labels == 1).cumsum(0) <= kept)
    data = x[rows], scores[rows], labels[rows]
    head, plain = SHMHead(), SHMHead(0.5, gate_strength=0).fit(*data)  # one C, so the same members
    head.load_state_dict(through_safetensors(SHMHead(0.5).fit(*data).state_dict()))
    head.to(device)
    assert (head(x, scores) - plain(x, scores)).abs().mean() > 0.2
    far = x + x.new_tensor([30.0, 0.0])
    close(head(far, scores), plain(x, scores), 1e-6)
    close(head.explain(far, scores).weights, plain.explain(x, scores).weights, 1e-6)


def test_a_hole_within_the_columns_ranges_is_far_too():
    x, scores, labels = experts(600, 3)
    line = x[:, :1] + 0.01 * x * torch.tensor([0, 1])
    head, plain = (SHMHead(0.5, gate_strength=s).fit(line, scores, labels) for s in ("auto", 0))
    hole = torch.tensor([[2.0, -2.0]]).expand(600, 2)
    close(head(hole, scores), plain(line, scores), 1e-6)


def test_the_way_out_is_smooth_and_no_row_depends_on_its_batch():
    x, scores, labels = experts(400, 3)
    head = SHMHead().fit(x, scores, labels)
    edge = x[x[:, 0].argmax()] + torch.tensor([[-0.1, 0], [0.03, 0], [0.1, 0], [9, 0]])
    close(head(edge, scores[:4])[:1], head(edge[:1], scores[:1]), 1e-12)
    close(head.explain(edge, scores[:4]).margin, head(edge, scores[:4]), 1e-12)
    assert torch.autograd.gradcheck(head, (edge.requires_grad_(), scores[:4]))


def test_a_date_that_moves_on_leaves_the_gate_working():
    (x, scores, labels), (x_new, new, answers) = experts(800, 3), experts(800, 3, seed=1)
    days = torch.arange(800.0)[:, None]
    head = SHMHead().fit(torch.cat([x, days], 1), scores, labels)
    ours = log_loss(head(torch.cat([x_new, 800 + days / 8], 1), new), answers)
    assert ours < log_loss(SHMHead().fit(None, scores, labels)(None, new), answers) - 0.08


@pytest.mark.parametrize("balanced", [False, True])
def test_a_few_positives_do_not_teach_the_gate_their_places(balanced):
    ours, best = [], []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x = torch.tensor(rng.normal(size=(20_000, 6)))
        truth = 1.5 * x[:, 0] + 1.2 * x[:, 1] - 7
        labels = torch.tensor(rng.random(20_000)) < truth.sigmoid()
        scores = truth[:, None] + 0.3 * torch.tensor(rng.normal(size=(20_000, 2)))
        weight = 1 + 150.0 * balanced * labels[:2500]
        head = SHMHead().fit(x[:2500], scores[:2500], labels[:2500], weight)
        for found, logits in ((ours, head(x, scores).detach()), (best, scores.mean(1))):
            found.append(average_precision_score(labels[2500:], logits[2500:]))
    assert np.mean(ours) > 0.95 * np.mean(best)


def test_on_ordered_classes_it_matches_logistic_stacking():
    """Each model mistakes a class for its neighbours, and one is a grade too high."""

    def draw(seed):
        rng = np.random.default_rng(seed)
        level = rng.uniform(0, 6, 3000)
        seen = level[:, None] + [0.0, 1.0] + 0.8 * rng.normal(size=(3000, 2))
        scores = -3 * np.square(seen[..., None] - 0.5 - np.arange(6))
        return torch.tensor(scores), torch.tensor(level).long()

    (scores, labels), (new, answers) = draw(0), draw(1)
    peer = LogisticRegression(max_iter=500).fit(scores.softmax(2).flatten(1), labels)
    plain = torch.tensor(peer.predict_log_proba(new.softmax(2).flatten(1)))
    assert log_loss(SHMHead().fit(None, scores, labels)(None, new), answers) < log_loss(
        plain, answers
    )


@pytest.mark.parametrize("count", [2, 4])
def test_the_monotone_gate_never_lowers_a_class_that_a_model_raises(count):
    x, scores, labels = classes(600, count)
    scores[:, 2] = scores[:, 0] - 0.3 * scores[:, 1]  # best used with a weight below 0
    scores[:, 1] = 0.2 * scores[:, 1] + scores[:, 0]
    p = scores.softmax(2)[..., 1] if count == 2 else scores
    rise = torch.zeros_like(p[0])
    rise[(2,) if count == 2 else (2, 1)] = 1e-3

    def least_change(**options):
        head = SHMHead(**options).fit(x, p, labels)
        change = head.predict_proba(x.flip(0), p + rise) - head.predict_proba(x, p)
        return (change if count == 2 else change[:, 1]).min()

    assert least_change(gate="monotone") >= -1e-12 and least_change(gate_strength=0) < -1e-5
