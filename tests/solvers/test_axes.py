import numpy as np
import pytest
import torch
from helpers import close, make_data, numpy

from shm_torch.layer import axes
from shm_torch.layer.moments import Measure
from shm_torch.shards import Shards


@pytest.mark.parametrize("most", [None, 3])
@pytest.mark.parametrize(("rows", "inputs"), [(30, 6), (6, 50)])
def test_axes_match_an_svd(device, monkeypatch, rows, inputs, most):
    monkeypatch.delattr(torch.linalg, "svd")  # on CUDA it loops over the tasks
    z, y, _ = make_data(device, 2, rows=rows, inputs=inputs)
    measure = Measure.of(y[..., 0].abs(), Shards())
    found = axes.principal_axes(z, measure, most)
    _, singular, expected = np.linalg.svd(numpy(z * measure.share.sqrt()), full_matrices=False)
    close(found.variances, singular[:, :most] ** 2, 1e-12)
    close(abs(expected[:, :most] @ numpy(found.axes)) - np.eye(most or 6), 0, 1e-10)


def test_a_wide_matrix_of_low_rank_gets_no_axes_from_rounding(device):
    z = make_data(device, rows=3, inputs=20)[0].repeat(2, 1)
    found = axes.principal_axes(z, Measure.of(torch.ones_like(z[:, 0]), Shards()))
    close(found.axes.mT @ found.axes, np.diag([1, 1, 1, 0, 0, 0]), 1e-12)


def test_eigh_gets_a_large_batch_in_parts(device, monkeypatch):
    z, _, d = make_data(device, 3, 5, rows=60, inputs=40)
    measure, eigh, sizes = Measure.of(d.abs(), Shards()), torch.linalg.eigh, []
    expected = axes.principal_axes(z, measure)
    monkeypatch.setattr(axes, "EIGH_BATCH", 4)
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: sizes.append(len(part)) or eigh(part))
    found = axes.principal_axes(z, measure)
    assert sizes == [4, 4, 4, 3]
    close(found.variances, expected.variances, 1e-12)
    close(found.axes.abs(), expected.axes.abs(), 1e-10)
