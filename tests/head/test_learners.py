"""The parts of the search against libsvm and scikit-learn."""

import numpy as np
import pytest
import torch
from heads import experts
from helpers import close, numpy
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from shm_torch import SHMHead
from shm_torch.head.classes import hinge, offsets, shortlist, stacking
from shm_torch.head.classes.inputs import ClassInputs, plain_learners
from shm_torch.head.classes.logs import LogReader
from shm_torch.head.classes.planes import ClassPlanes
from shm_torch.head.gates.features import Gates
from shm_torch.head.linear import ridge
from shm_torch.head.metadata import Metadata, ProblemType
from shm_torch.head.rows.arrangement import Data
from shm_torch.head.rows.folds import Folds
from shm_torch.head.search.learners import weighted_sum
from shm_torch.head.search.settings import Setting

TRAIN, TEST = np.arange(100), np.arange(100, 150)


def gather(count, splits=None):
    x, scores, labels = experts(150, count)
    data = Data(x, scores, labels if count > 2 else labels[:, None] > 0, torch.ones(150).double())
    problem = ProblemType("multiclass", (2, count), count, x.shape[1])
    metadata = Metadata(problem, ["logit"] * 2, ["0", "1"], [], [], None, [])
    rows = shortlist.read(data, LogReader.learn(data, metadata, 0), problem.width, 0)
    train = torch.arange(150) < 100
    folds = Folds(train[None].double(), ~train[None]) if splits is None else splits
    inputs = ClassInputs.gather(rows, folds, {"linear", "offset"}, 0, metadata.conventions)
    return inputs, numpy(labels)


def final_values(learner, inputs):
    zero = inputs.zero([learner, *plain_learners(inputs)])
    planes = ClassPlanes(**weighted_sum([learner], torch.ones(1, 1), zero))
    return planes(inputs.features, inputs.opinions, inputs.conventions)


def test_a_gated_learner_is_an_svm_on_the_lifted_rows():
    inputs, labels = gather(2)
    (learner,) = hinge.fit_hinge(inputs, [Setting("linear", 0.5, 2.0)])
    g = numpy(inputs.features.gates) * [1, 0.5, 0.5]
    y = hinge.TRANSFORM_SHARE * numpy(inputs.opinions.transforms.sum(3))[:, 0]
    lifted = (g[:, :, None] * y[:, None]).reshape(150, -1)
    svm = SVC(kernel="linear", C=2.0, tol=1e-10).fit(lifted[TRAIN], labels[TRAIN])
    close(learner.held_out.mT[TEST, 0], svm.decision_function(lifted[TEST]), 1e-4)
    svm.fit(lifted, labels)  # some rows train no fold, so the final fit is on all
    close(final_values(learner, inputs)[:, 0], svm.decision_function(lifted), 1e-4)


def test_classes_share_one_w_that_ranks_the_truth_first():
    inputs, labels = gather(3)
    (learner,) = hinge.fit_hinge(inputs, [Setting("linear", 0.0, 0.4)])
    y = hinge.TRANSFORM_SHARE * numpy(inputs.opinions.transforms.sum(3))
    leads = np.concatenate(
        [y[TRAIN, labels[TRAIN]] - y[TRAIN, (labels[TRAIN] + k) % 3] for k in (1, 2)]
    )
    # Each row and its mirror image, at half the cost, make the same problem without a bias.
    svm = SVC(kernel="linear", C=0.2, tol=1e-10).fit(np.r_[leads, -leads], np.arange(400) < 200)
    close(learner.held_out.mT[TEST], y[TEST] @ svm.coef_[0], 1e-4)


def test_an_offset_is_kernel_ridge_regression(monkeypatch):
    monkeypatch.setattr(ridge, "JITTER", 1e-9)
    inputs, labels = gather(3, Folds.of(torch.arange(150) // 50, 3))
    learners = offsets.fit_offsets(inputs, [Setting("offset", 0.5, 8.0)])
    narrowest = learners[-2]
    z = numpy(inputs.gates.geometry(experts(150, 3)[0]))
    kernel = np.exp(-4 * np.square(z[:, None] - z).sum(2)) + 1e6  # the constant is nearly free
    targets = 2 * np.eye(3)[labels] - 1
    peer = KernelRidge(0.5, kernel="precomputed")
    held_out = peer.fit(kernel[:100, :100], targets[TRAIN]).predict(kernel[100:, :100])
    close(narrowest.held_out.mT[TEST], held_out, 1e-4)
    final = peer.fit(kernel, targets).predict(kernel)
    close(final_values(narrowest, inputs), final, 1e-4)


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
def test_one_learner_is_scikit_learns_logistic_stacking(count, monkeypatch):
    monkeypatch.setattr(stacking, "TOLERANCE", 1e-9)
    monkeypatch.setattr(stacking, "MOST_STEPS", 500)
    monkeypatch.setattr(stacking, "FREE", 1e-8)
    inputs, labels = gather(count)
    (learner,) = stacking.fit_stacking(inputs)
    p = numpy(inputs.opinions.transforms[..., 0].flatten(1) + 1) / 2
    peer = LogisticRegression(tol=1e-12, max_iter=1000).fit(p[TRAIN], labels[TRAIN])
    close(learner.held_out.mT[TEST].squeeze(1), peer.decision_function(p[TEST]), 1e-4)
    close(final_values(learner, inputs).squeeze(1), peer.fit(p, labels).decision_function(p), 1e-4)
