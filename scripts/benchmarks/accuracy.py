"""Compare combiners on shared base outputs, and print the tables in docs/benchmarks.md."""

import argparse
import warnings
from collections.abc import Iterable
from itertools import product

import numpy as np
import pandas as pd
import torch
from combiners import PEERS, peer
from datasets import POOLS, SEEDS, SUITES, Rows, split
from joblib import Parallel, delayed
from scipy.stats import wilcoxon
from sklearn.metrics import log_loss, roc_auc_score

from shm_torch import SHMClassifier, SupportingHyperplaneLayer

OURS, PAPER, LOGISTIC = "SHM", "The paper to the letter", "Logistic stacking"


def shm(train: Rows, test: Rows, device: str) -> np.ndarray:
    model = SHMClassifier(train.outputs.shape[1], device=device)
    return model.fit(train.passthrough, train.labels).predict_proba(test.passthrough)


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


def run(suite: str, name: str, pool: str, seed: int, device: str) -> list[dict]:
    train, test = split(name, pool, seed)
    found = {OURS: shm(train, test, device), PAPER: paper(train, test)}
    with warnings.catch_warnings(action="ignore"):
        found |= {combiner: peer(combiner, name, pool, seed) for combiner in PEERS}
    return [
        {
            "suite": suite,
            "pool": pool,
            "data": name,
            "combiner": combiner,
            "accuracy": 100 * np.mean(p.argmax(1) == test.labels),
            "log loss": log_loss(test.labels, p),
            "AUC": 100
            * roc_auc_score(test.labels, p[:, 1] if p.shape[1] == 2 else p, multi_class="ovr"),
        }
        for combiner, p in found.items()
    ]


def show(header: list[str], rows: Iterable[list[str]]) -> None:
    for cells in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(cells) + " |")
    print()


def report(results: pd.DataFrame, suites: list[str]) -> None:
    scores = results.groupby(["suite", "pool", "combiner", "data"]).mean().sort_index()
    settings = list(product(suites, POOLS))
    means = scores["accuracy"].groupby(["suite", "pool", "combiner"]).mean()

    def cell(setting: tuple[str, str], combiner: str) -> str:
        text = f"{means[setting][combiner]:.2f}"
        return f"**{text}**" if means[setting].idxmax() == combiner else text

    rows = [[c, *(cell(s, c) for s in settings)] for c in (OURS, *PEERS, PAPER)]
    show(["Combiner", *map(", ".join, settings)], rows)

    rows = []
    for setting in settings:
        ours, theirs = (scores.loc[(*setting, combiner)] for combiner in (OURS, LOGISTIC))
        gain = (ours["accuracy"] - theirs["accuracy"]).round(9)
        record = f"{(gain > 0).sum()} / {(gain == 0).sum()} / {(gain < 0).sum()}"
        loss = f"{ours['log loss'].mean():.3f} / {theirs['log loss'].mean():.3f}"
        auc = f"{ours['AUC'].mean():.2f} / {theirs['AUC'].mean():.2f}"
        test = f"{wilcoxon(gain).pvalue:.2g}"
        rows.append(
            [
                ", ".join(setting),
                f"{gain.mean():+.2f}",
                record,
                f"{gain.min():+.2f}",
                test,
                loss,
                auc,
            ]
        )
    show(["Data, pool", "Gain", "Won / tied / lost", "Worst", "p", "Log loss", "ROC AUC"], rows)

    def versus(suite: str, name: str, pool: str) -> list[str]:
        accuracy = scores["accuracy"][suite, pool, :, name]
        rival = accuracy.drop(OURS).idxmax()
        gain = accuracy[OURS] - accuracy[LOGISTIC]
        return [f"{accuracy[OURS]:.1f}", f"{gain:+.1f}", f"{accuracy[OURS] - accuracy[rival]:+.1f}"]

    header = [text for pool in POOLS for text in (f"SHM, {pool}", "vs logistic", "vs best peer")]
    for suite in suites:
        rows = [
            [name, *(c for pool in POOLS for c in versus(suite, name, pool))]
            for name in SUITES[suite]
        ]
        show([suite.capitalize(), *header], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="*", default=list(SUITES), choices=list(SUITES))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    work = [(s, *rest) for s in args.suites for rest in product(SUITES[s], POOLS, SEEDS)]
    results = Parallel(args.jobs)(delayed(run)(*item, args.device) for item in work)
    report(pd.DataFrame([row for rows in results for row in rows]), args.suites)


if __name__ == "__main__":
    main()
