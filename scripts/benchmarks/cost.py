"""What the self-tuning head costs, beside StackingClassifier and as the classes grow."""

import argparse
import subprocess
import sys
import warnings
from collections.abc import Iterator
from functools import partial

import torch
from sklearn.datasets import make_classification
from sklearn.ensemble import StackingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.tree import DecisionTreeClassifier
from timing import peak_growth, race

from shm_torch import SHMHead, SHMStackingClassifier

Row = tuple[str, str, float, float]  # the work, the peer, our time, its time
QUICK_MODELS = [
    ("logistic", LogisticRegression()),
    ("bayes", GaussianNB()),
    ("tree", DecisionTreeClassifier(max_depth=4, random_state=0)),
]


def stackers(device: str) -> Iterator[Row]:
    for rows, classes in [(10_000, 2), (5000, 10), (3000, 100)]:
        X, y = make_classification(rows, 20, n_informative=12, n_classes=classes, random_state=0)
        both = SHMStackingClassifier(QUICK_MODELS, device=device), StackingClassifier(QUICK_MODELS)
        ours, theirs, *_ = race(*(partial(model.fit, X, y) for model in both), seconds=8)
        yield (
            f"Stacker's fit, {rows:,} rows, {classes} classes",
            "`StackingClassifier`",
            ours,
            theirs,
        )
        ours, theirs, *_ = race(*(partial(model.predict, X[:1]) for model in both), seconds=2)
        yield "Its `predict` on one row", "`StackingClassifier`", ours, theirs


def logits(classes: int, device: str) -> list[torch.Tensor]:
    """5,000 rows of x with 20 columns, and four models' logits, built without a temporary."""
    torch.manual_seed(0)
    labels, scores = torch.randint(classes, (5000,)), torch.randn(5000, 4, classes)
    scores[torch.arange(5000), :, labels] += 1.5
    return [t.to(device) for t in (torch.randn(5000, 20), scores.mul_(1.5), labels)]


def many_classes(device: str) -> Iterator[Row]:
    fits = [partial(SHMHead().fit, *logits(classes, device)) for classes in (1000, 10)]
    ours, theirs, *_ = race(*fits, seconds=8)
    yield "`SHMHead.fit`, 5,000 rows, 4 models, 1,000 classes", "itself at 10", ours, theirs


def peak_memory() -> None:
    """Print the GB by which the fit with 1,000 classes raises a fresh process's peak."""
    print(f"{peak_growth(partial(SHMHead().fit, *logits(1000, 'cpu'))):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    warnings.simplefilter("ignore")
    print("| Work | Beside | Our time | Its time | Ours / its time |\n" + "| --- " * 5 + "|")
    for table in (stackers, many_classes):
        for work, peer, ours, theirs in table(device):
            times = " | ".join(f"{seconds * 1e3:,.4g} ms" for seconds in (ours, theirs))
            print(f"| {work} | {peer} | {times} | {ours / theirs:.2f}x |", flush=True)
    command = [sys.executable, "-c", "import cost; cost.peak_memory()"]
    memory = subprocess.check_output(command, cwd=sys.path[0], text=True).strip()
    print(f"\nThe fit with 1,000 classes takes {memory} GB above its inputs.")


if __name__ == "__main__":
    main()
