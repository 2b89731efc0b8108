from functools import cache

import pytest
from clients import clients, new_head


@cache
def _fitted(kind, device):
    rows = clients(kind, [20] * 30, device=device)
    return new_head(kind).fit(*rows[:3], tasks=rows.tasks), rows


@pytest.fixture
def fitted(device):
    """A head fitted on 30 tasks of 20 rows, and those rows. Tests must not change it."""
    return lambda kind: _fitted(kind, device)
