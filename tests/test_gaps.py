"""The treatment of gaps in x that the heads and the front ends share."""

import numpy as np
import torch

from shm_torch.gaps import fill_gaps, learn_fill

NAN, INF = float("nan"), float("inf")


def test_the_medians_are_numpys() -> None:
    x = torch.randn(41, 6, dtype=torch.float64)
    x[:, 1:][torch.rand(41, 5) < 0.4] = NAN
    medians, flagged = learn_fill(x)
    np.testing.assert_allclose(medians, np.nanmedian(x, 0))
    assert flagged.tolist() == [1, 2, 3, 4, 5]


def test_only_columns_with_gaps_in_the_fit_get_a_flag() -> None:
    fill = learn_fill(torch.tensor([[1, 10, NAN], [2, INF, NAN], [6, 20, NAN]]))
    x = torch.tensor([[NAN, NAN, NAN], [7, 8, 9]], requires_grad=True)
    filled = fill_gaps(x, *fill)
    assert filled.tolist() == [[2, 15, 0, 1, 1], [7, 8, 9, 0, 0]]
    filled.sum().backward()
    assert x.grad.tolist() == [[0, 0, 0], [1, 1, 1]]
