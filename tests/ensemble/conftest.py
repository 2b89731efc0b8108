from types import SimpleNamespace

import pytest

from shm_torch.head import Head


def pytest_itemcollected(item):
    """Most models here are random or perfect. A test's own filters come later, and win."""
    diagnostics = "ignore:Base model .* (than chance|seems to have trained)"
    item.add_marker(pytest.mark.filterwarnings(diagnostics), append=False)


@pytest.fixture
def given(monkeypatch):
    """What the "auto" head was last fitted on."""
    found, fit = SimpleNamespace(), Head.fit

    def spy(head, x, scores, labels, weight=None, *, groups=None, splits=None, **options):
        vars(found).update(x=x, scores=scores, labels=labels, weight=weight)
        vars(found).update(groups=groups, splits=splits)
        return fit(head, x, scores, labels, weight, groups=groups, splits=splits, **options)

    monkeypatch.setattr(Head, "fit", spy)
    return found
