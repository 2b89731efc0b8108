"""Two local processes on loopback, against the result of one."""

import json
import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
import torch
from dask.distributed import Client, LocalCluster
from helpers import ROOT, close, run_python
from sklearn.datasets import make_classification
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB

from shm_torch import SHMStackingClassifier

OLDER_CPU = {"MKL_CBWR": "COMPATIBLE", "ATEN_CPU_CAPABILITY": "default"}  # rounds differently


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")


@pytest.mark.parametrize("flags", [[], pytest.param(["--thorough"], marks=pytest.mark.slow)])
def test_sharded_rows_ddp_and_failing_ranks(tmp_path, flags):
    def run(rank):  # a hang ends in run_python's timeout, long before gloo's
        run_python(ROOT / "tests/ranks.py", rank, tmp_path, *flags, env=OLDER_CPU if rank else None)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, (0, 1)))
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    for found in (first, second):
        assert found.pop("ddp moved") > 1e-2
        differences = {name: value for name, value in found.items() if isinstance(value, float)}
        assert len(differences) == 11 and max(differences.values()) < 1e-6, differences
        assert found["differing"] == []
        assert found["rounds differently"] or not torch.backends.mkl.is_available()
        assert "NaN" in found["nan"] and "disagree" in found["other width"]
        assert "one process" in found["qpth"] or "failed" in found["qpth"]
    assert "Rank 1 failed" in first["bad shape"] and "Mismatched" in second["bad shape"]
    assert "Rank 1 failed" in first["exception"] and second["exception"] == "disk on fire"
    assert "peer" in first["death"]


def test_the_torchrun_example():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    output = run_python(*launch.split(), "examples/sharded_rows.py", "--rows", 3000).stdout
    assert "6,000 rows on 2 ranks" in output and float(output.split()[-1]) < 1e-8


def test_a_dask_cluster_serves_n_jobs():
    class Located(GaussianNB):
        def fit(self, X, y):
            self.process_ = os.getpid()
            return super().fit(X, y)

    X, y = make_classification(150, random_state=0)
    model = SHMStackingClassifier([("nb", Located()), ("lr", LogisticRegression())], 3)
    expected = model.fit(X, y).predict_proba(X)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        model.set_params(n_jobs=-1, verbose=1).fit(X, y)
        assert model.named_estimators_.nb.process_ in client.run(os.getpid).values()
    close(model.predict_proba(X), expected)
