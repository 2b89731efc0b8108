from types import SimpleNamespace

import pytest

from shm_torch.ensemble import auto


@pytest.fixture
def given(monkeypatch):
    """What the "auto" head was last fitted on."""
    found, fit = SimpleNamespace(), auto.fit_head

    def spy(head, x, scores, labels, weight, groups, splits, *more, **options):
        vars(found).update(x=x, scores=scores, labels=labels, weight=weight)
        vars(found).update(groups=groups, splits=splits)
        fit(head, x, scores, labels, weight, groups, splits, *more, **options)

    monkeypatch.setattr(auto, "fit_head", spy)
    return found
