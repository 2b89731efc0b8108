"""An explanation prints as a table, and pandas takes it."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close

from shm_torch import Explanation


def explanation(holder, *shape):
    rng = np.random.default_rng(0)
    parts = (holder(rng.normal(size=size)) for size in [(*shape, 2), (*shape, 2), shape])
    return Explanation(["forest", "net"], *parts)


def learning(array):
    return torch.tensor(array, requires_grad=True)


@pytest.mark.parametrize("holder", [np.asarray, learning])
def test_pandas_takes_a_row(holder):
    found = explanation(holder, 5)
    for row in (found[3], found[3:4]):
        frame = pd.DataFrame(row).set_index("name")
        assert frame.index.tolist() == ["forest", "net", "baseline"]
        assert frame.columns.tolist() == ["weight", "contribution"]
        close(frame.weight[:2], found.weights[3])
        close(frame.contribution["net"], found["net"][3])
        close(frame.contribution.sum(), found.margin[3])


@pytest.mark.parametrize("holder", [np.asarray, learning])
def test_each_class_or_quantile_has_its_lines(holder):
    found = explanation(holder, 50, 3)
    close(pd.DataFrame(found[7]).groupby("index").contribution.sum(), found.margin[7])
    close(found[..., 1].margin, found.margin[:, 1])
    total = next(line for line in str(found[7, 2]).splitlines() if line.startswith("total"))
    close(float(total.split()[1]), found.margin[7, 2], 1e-4)
    assert len(str(found).splitlines()) < 50 and "first 10 results of (50, 3)" in str(found)
    assert "forest" in str(found[:0]) and "forest" in found
