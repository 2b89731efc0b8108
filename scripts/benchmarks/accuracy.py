"""Compare combiners on shared base outputs, and print the tables in docs/benchmarks.md."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import accuracy_tables
import conditions
import datasets
import frames
import networks
import numpy as np
import pandas as pd
import pretrained
import torch
from accuracy_tables import ABLATIONS, LOGISTIC, OURS, PAPER
from combiners import FOR_FRAMES, FOR_KEEL, FOR_NETWORKS, peer
from datasets import Rows
from joblib import Parallel, delayed
from sklearn.metrics import log_loss, roc_auc_score

from shm_torch import SHMClassifier, SHMHead, SupportingHyperplaneLayer

SUITES = [*datasets.SUITES, "networks", "pretrained", "frames", "conditions"]
OF_NETWORKS = ("networks", "pretrained")
PEERS_OF = {
    "networks": FOR_NETWORKS,
    "pretrained": ["Best single model", *FOR_NETWORKS],
    "frames": FOR_FRAMES,
    "conditions": [LOGISTIC],
}
MOST_AUC_CLASSES = 20


@dataclass(frozen=True)
class Trial:
    suite: str
    setting: str  # KEEL's pool, a condition, or the rows that the networks' combiners are fitted on
    data: str
    seed: int

    def rows(self, images: Path) -> tuple[Rows, Rows]:
        if self.suite == "networks":
            return networks.split(self.data, int(self.setting), self.seed, images)
        if self.suite == "pretrained":
            return pretrained.split(self.data, self.seed, images)
        if self.suite == "conditions":
            return conditions.split(self.data, self.setting, self.seed)
        if self.suite == "frames":
            return frames.split(self.data, self.seed)
        return datasets.split(self.data, self.setting, self.seed)


def trials(suite: str) -> Iterator[Trial]:
    if suite == "networks":
        work = product(map(str, networks.FIT_ROWS), networks.POOLS, range(networks.DRAWS))
    elif suite == "pretrained":
        work = product([""], pretrained.POOLS, range(pretrained.DRAWS))
    elif suite == "conditions":
        work = product(conditions.CONDITIONS, conditions.GRADED, datasets.SEEDS)
    elif suite == "frames":
        work = product([""], frames.TABLES, datasets.SEEDS)
    else:
        work = product(datasets.POOLS, datasets.SUITES[suite], datasets.SEEDS)
    return (Trial(suite, *item) for item in work)


def classifier(train: Rows, test: Rows, device: str, **options: Any) -> np.ndarray:
    model = SHMClassifier(train.outputs.shape[1], device=device, **options)
    return model.fit(train.passthrough, train.labels).predict_proba(test.passthrough)


@torch.no_grad()
def head(train: Rows, test: Rows, device: str, **options: Any) -> np.ndarray:
    def tensors(*arrays: np.ndarray) -> list[torch.Tensor]:
        return [torch.tensor(array, device=device) for array in arrays]

    model = SHMHead(**options).fit(*tensors(train.x, train.proba, train.labels))
    return model.predict_proba(*tensors(test.x, test.proba)).cpu().numpy()


@torch.no_grad()
def paper(train: Rows, test: Rows) -> np.ndarray:
    """Raw x, probabilities and C = 1, one class against the rest. It has no calibration."""
    x, y = (torch.tensor(a) for a in (train.x, train.proba.transpose(2, 0, 1)))
    labels = torch.tensor(train.labels) == torch.arange(len(y))[:, None]
    first = int(len(y) == 2)
    solution = SupportingHyperplaneLayer(gate="paper").solve(x, y[first:], labels[first:])
    margins = solution(torch.tensor(test.x), torch.tensor(test.proba.transpose(2, 0, 1))[first:]).T
    scores = (torch.cat([-margins, margins], 1) if first else margins).sigmoid().numpy()
    return scores / scores.sum(1, keepdims=True)


def ablations(ours: Callable[..., np.ndarray], classes: int) -> dict[str, np.ndarray]:
    no_gate, weights_only, offset_only = ABLATIONS
    found = {no_gate: ours(gate_strength=0)}
    # No option asks for all gates but one. The dict is named, as a worker would get a mere copy.
    with mock.patch.dict("shm_torch.head.search.settings.SETTINGS", offset=[]):
        found[weights_only] = ours()
    # Beyond 30 classes the default search has no offset, so neither has its ablation.
    return found | {offset_only: ours(gate="offset") if classes <= 30 else found[no_gate]}


def predictions(trial: Trial, train: Rows, test: Rows, device: str) -> dict[str, np.ndarray]:
    ours = partial(head if trial.suite in OF_NETWORKS else classifier, train, test, device)
    found = {OURS: ours()}  # any warning of a base model shows
    peers = PEERS_OF.get(trial.suite, FOR_KEEL)
    with warnings.catch_warnings(action="ignore"):
        if trial.suite != "conditions":
            found |= ablations(ours, train.proba.shape[2])
        found |= {name: peer(name, train, test) for name in peers}
    return found | ({PAPER: paper(train, test)} if peers is FOR_KEEL else {})


def run(trial: Trial, images: Path, device: str) -> list[dict[str, Any]]:
    with warnings.catch_warnings(action="ignore"):
        train, test = trial.rows(images)

    weight = None
    if trial.setting == conditions.RARE:  # the test rows keep all positives, but at the fit's odds
        weight = (np.bincount(train.labels) / np.bincount(test.labels))[test.labels]

    def measures(p: np.ndarray) -> dict[str, float]:
        auc, p = np.nan, p / p.sum(1, keepdims=True, dtype=float)  # some come from float32
        if p.shape[1] <= MOST_AUC_CLASSES:
            auc = roc_auc_score(test.labels, p[:, 1] if p.shape[1] == 2 else p, multi_class="ovr")
        accuracy = np.mean(p.argmax(1) == test.labels)
        loss = log_loss(test.labels, p, sample_weight=weight)
        return {"accuracy": 100 * accuracy, "log loss": loss, "AUC": 100 * auc}

    found = predictions(trial, train, test, device)
    return [vars(trial) | {"combiner": name} | measures(p) for name, p in found.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="*", default=SUITES, choices=SUITES)
    parser.add_argument("--images", type=Path, help="a folder with Fashion-MNIST's idx files")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    images = networks.find_images(args.images) if {*OF_NETWORKS} & {*args.suites} else Path()
    work = [trial for suite in args.suites for trial in trials(suite)]
    results = Parallel(args.jobs)(delayed(run)(trial, images, args.device) for trial in work)
    accuracy_tables.report(pd.DataFrame([row for rows in results for row in rows]))


if __name__ == "__main__":
    main()
