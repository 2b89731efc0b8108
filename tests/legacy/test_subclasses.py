"""Subclasses written against a release override its signatures, which lack the later arguments."""

import torch
from torch import nn

from shm_torch import SHMEnsemble, SHMHead


class Softened(SHMHead):
    def fit(
        self, x, scores, labels, sample_weight=None, *, groups=None, splits=None, verbose=False
    ):
        return super().fit(
            x, scores, labels, sample_weight, groups=groups, splits=splits, verbose=verbose
        )

    def forward(self, x, scores):
        return super().forward(x, scores) / 2

    def explain(self, x, scores, names=None):
        return super().explain(x, scores, names)


def problem():
    torch.manual_seed(0)
    x, models = torch.randn(200, 4), [nn.Linear(4, 3), nn.Linear(4, 3)]
    with torch.no_grad():
        scores = torch.stack([model(x) for model in models], 1)
    return x, models, scores, (4 * scores.sum(1) + torch.randn(200, 3)).argmax(1)


def test_a_subclass_of_the_head():
    x, _, scores, labels = problem()
    expected = SHMHead().fit(x, scores, labels)(x, scores) / 2
    head = Softened().fit(x, scores, labels)
    torch.testing.assert_close(head(x, scores), expected)
    torch.testing.assert_close(head.predict_proba(x, scores), expected.softmax(1))


def test_a_subclass_of_the_head_in_an_ensemble():
    x, models, _, labels = problem()
    plain = SHMEnsemble(models, SHMHead()).fit(x, labels)
    ensemble = SHMEnsemble(models, Softened()).fit(x, labels)
    torch.testing.assert_close(ensemble(x), plain(x) / 2)
    torch.testing.assert_close(ensemble.predict_proba(x), (plain(x) / 2).softmax(1))
    torch.testing.assert_close(ensemble.explain(x).weights, plain.explain(x).weights)
