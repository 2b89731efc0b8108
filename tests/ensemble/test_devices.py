"""Data from the CPU reach an ensemble on any device, in every form."""

import pandas as pd
import pytest
import torch
from ensemble.pools import HEADS, Text, head_of, normal, points, sentences
from helpers import close, network
from sklearn.linear_model import LogisticRegression

from shm_torch import SHMEnsemble


def functions():
    x, labels = points()
    return [lambda x: x, LogisticRegression().fit(x, labels)], {}, x, labels


def frame():
    x, labels = points()
    return [network("cpu", 3, 3)], {}, pd.DataFrame(x.numpy()), ["abc"[k] for k in labels]


def strings():
    ids, mask, labels = sentences()

    def tokenize(texts):
        rows = list(map(int, texts))
        return {"input_ids": ids[rows], "attention_mask": mask[rows]}

    options = {"preprocess": {"a": tokenize}, "gate_features": "a.embed"}
    return {"a": Text(0)}, options, [str(row) for row in range(90)], labels


def pixels():
    images = normal(6, 3, 5, 4)
    return [lambda x: x], {}, images, (images + normal(6, 3, 5, 4, seed=1)).argmax(1)


@pytest.mark.parametrize(
    ("make", "head"),
    [*((make, head) for make in (functions, frame, strings) for head in HEADS), (pixels, "auto")],
)
def test_the_ensembles_device_decides(device, make, head):
    with torch.device("cpu"):  # whatever the default device is
        models, options, x, labels = make()
        loader = [(x, labels, 1 + torch.arange(len(labels)) % 2)]
        on_cpu = SHMEnsemble(models, head_of(head), **options).fit(loader, max_positions=100)
        expected = on_cpu(x)
        models, options, _, _ = make()

    ensemble = SHMEnsemble(models, head_of(head), **options).to(device)
    found = ensemble.fit(loader, max_positions=100)(x)
    assert found.device.type == ensemble.head.W.device.type == device.type
    close(found, expected, 1e-4)
    close(ensemble.explain(loader).margin, expected, 1e-4)
    assert ensemble.predict(x).tolist() == on_cpu.predict(x).tolist()
    ensemble.load_state_dict(on_cpu.state_dict())
    close(ensemble(x), expected)
    close(ensemble.to("cpu")(x), expected)
