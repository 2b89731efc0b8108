"""The parts of the search against libsvm, scikit-learn and SciPy."""

import numpy as np
import pytest
import torch
from heads import experts
from helpers import close, numpy
from scipy.optimize import minimize
from scipy.special import logsumexp
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from shm_torch import SHMHead
from shm_torch.head import ridge
from shm_torch.head.candidates import Candidate
from shm_torch.head.formula.scale import Reading
from shm_torch.head.gates.features import Gates
from shm_torch.head.rows.arrangement import Data
from shm_torch.head.rows.folds import Folds
from shm_torch.head.search import hinge, offsets, shortlist, stacking
from shm_torch.head.search.logistic import Likelihood, fit_shares
from shm_torch.head.search.members import Evidence

TRAIN, TEST = np.arange(100), np.arange(100, 150)


def gather(count, splits=None):
    x, scores, labels = experts(150, count)
    targets = labels if count > 2 else labels[:, None] > 0
    task = Data(x, scores, targets, torch.ones(150).double(), None)
    reading = Reading.learn(scores, ["logit"] * 2, True)
    read = shortlist.read(task, reading, count if count > 2 else 1, 0)
    train = torch.arange(150) < 100
    folds = Folds(train[None], ~train[None]) if splits is None else splits
    return Evidence.gather(x, read, folds, {"linear", "offset"}, 0), numpy(labels)


def test_a_gated_candidate_is_an_svm_on_the_lifted_rows():
    evidence, labels = gather(2)
    (member,) = hinge.fit_hinge(evidence, [Candidate("linear", 0.5, 2.0)])
    g = numpy(evidence.features.gates) * [1, 0.5, 0.5]
    y = hinge.VIEW_SHARE * numpy(evidence.outputs.views.sum(3))[:, 0]
    lifted = (g[:, :, None] * y[:, None]).reshape(150, -1)
    svm = SVC(kernel="linear", C=2.0, tol=1e-10).fit(lifted[TRAIN], labels[TRAIN])
    close(member.held_out[TEST, 0], svm.decision_function(lifted[TEST]), 1e-4)
    close(member.planes(evidence.features, evidence.outputs)[TEST], member.held_out[TEST])


def test_classes_share_one_w_that_ranks_the_truth_first():
    evidence, labels = gather(3)
    (member,) = hinge.fit_hinge(evidence, [Candidate("linear", 0.0, 0.4)])
    y = hinge.VIEW_SHARE * numpy(evidence.outputs.views.sum(3))
    leads = np.concatenate(
        [y[TRAIN, labels[TRAIN]] - y[TRAIN, (labels[TRAIN] + k) % 3] for k in (1, 2)]
    )
    # Each row and its mirror image, at half the cost, make the same problem without a bias.
    svm = SVC(kernel="linear", C=0.2, tol=1e-10).fit(np.r_[leads, -leads], np.arange(400) < 200)
    close(member.held_out[TEST], y[TEST] @ svm.coef_[0], 1e-4)


def test_an_offset_is_kernel_ridge_regression(monkeypatch):
    monkeypatch.setattr(ridge, "JITTER", 1e-9)
    evidence, labels = gather(3, Folds.of(torch.arange(150) // 50, 3))
    members = offsets.fit_offsets(evidence, [Candidate("offset", 0.5, 8.0)])
    narrowest = members[-2]
    z = numpy(evidence.gates.geometry(experts(150, 3)[0]))
    kernel = np.exp(-4 * np.square(z[:, None] - z).sum(2)) + 1e6  # the constant is nearly free
    targets = 2 * np.eye(3)[labels] - 1
    peer = KernelRidge(0.5, kernel="precomputed")
    held_out = peer.fit(kernel[:100, :100], targets[TRAIN]).predict(kernel[100:, :100])
    close(narrowest.held_out[TEST], held_out, 1e-4)
    final = peer.fit(kernel, targets).predict(kernel)
    close(narrowest.planes(evidence.features, evidence.outputs), final, 1e-4)


@pytest.mark.parametrize("exclusive", [True, False])
def test_the_blend_is_the_bounded_optimum(exclusive):
    rng = np.random.default_rng(0)
    targets, weight = np.eye(3)[rng.integers(0, 3, 80)], rng.uniform(0.5, 2, 80)
    margins = np.array([1, -1, 0.5, 0, -1])[:, None, None] * targets + rng.normal(size=(5, 80, 3))
    prior, pulls, bounded = np.full(5, 0.3), np.arange(1.0, 6), np.arange(5) < 4

    def objective(shares):
        z = np.tensordot(shares, margins, 1)
        total = logsumexp(z, 1) if exclusive else np.logaddexp(0, z).sum(1)
        return weight @ (total - (targets * z).sum(1)) + pulls @ (shares - prior) ** 2 / 2

    bounds = [(0 if each else None, None) for each in bounded]
    expected = minimize(objective, prior, bounds=bounds, tol=1e-14).x
    t = torch.tensor
    likelihood = Likelihood(t(targets), torch.ones(80, 3).double(), t(weight), exclusive)
    found, _ = fit_shares(t(margins), likelihood, t(prior), t(pulls), t(bounded))
    close(found, expected, 1e-5)
    assert found[1] == 0 and found[4] < 0


@pytest.mark.parametrize("unit", [1e-200, 1.0])
def test_light_tails_keep_their_shape_and_heavy_ones_are_drawn_in(unit):
    generator = torch.Generator().manual_seed(0)
    even, bell = torch.linspace(0, 1, 1000).double(), torch.randn(1000, generator=generator)
    x = torch.stack([even, (4 * bell).double().exp()], 1) * unit
    head = SHMHead().fit(x, bell[:, None], (even > 0.5) ^ (bell > 0))
    z = Gates.restore(head._fit_tensors()).geometry(x)
    assert torch.corrcoef(torch.stack([z[:, 1], bell.double()]))[0, 1] > 0.95
    if unit == 1:
        assert torch.corrcoef(torch.stack([z[:, 0], even]))[0, 1] > 1 - 1e-9


@pytest.mark.parametrize("count", [2, 4])
def test_one_member_is_scikit_learns_logistic_stacking(count, monkeypatch):
    monkeypatch.setattr(stacking, "ENOUGH", 1e-14)
    monkeypatch.setattr(stacking, "FREE", 1e-8)
    evidence, labels = gather(count)
    (member,) = stacking.fit_stacking(evidence)
    p = numpy(evidence.outputs.views[..., 0].flatten(1) + 1) / 2
    peer = LogisticRegression(tol=1e-12, max_iter=1000).fit(p[TRAIN], labels[TRAIN])
    close(member.held_out[TEST].squeeze(1), peer.decision_function(p[TEST]), 1e-4)
    close(member.planes(evidence.features, evidence.outputs)[TEST], member.held_out[TEST])
