"""Stack four frozen networks, each trained on one kind of digit image, and test on a mix."""

import argparse
import time

import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from torch import nn

from shm_torch import SHMEnsemble

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--steps", type=int, default=150)
args, _ = parser.parse_known_args()  # scripts/run passes the other example's options too

torch.manual_seed(0)
digits = load_digits()
order = torch.randperm(len(digits.target))
images = torch.tensor(digits.images / 16, dtype=torch.float32)[order].to(args.device)
labels = torch.tensor(digits.target)[order].to(args.device)
# The head needs rows that the networks have not trained on.
(x_base, x_head, x_test), (y_base, y_head, y_test) = images.chunk(3), labels.chunk(3)

KINDS = {
    "clean": lambda x: x,
    "rotated": lambda x: x.rot90(1, (1, 2)),
    "noisy": lambda x: x + 0.3 * torch.randn_like(x),
    "inverted": lambda x: 1 - x,
}


def train(change):
    network = nn.Sequential(nn.Flatten(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    optimiser = torch.optim.Adam(network.to(args.device).parameters(), lr=0.01)
    for _ in range(args.steps):
        optimiser.zero_grad()
        nn.functional.cross_entropy(network(change(x_base)), y_base).backward()
        optimiser.step()
    return network


def mix(x):
    """A quarter of the images in each kind."""
    kinds = torch.stack([change(x) for change in KINDS.values()], 1)
    rows = torch.arange(len(x), device=x.device)
    return kinds[rows, rows % len(KINDS)]


def outputs(x):
    return torch.stack([network(x).softmax(1) for network in networks.values()], 1)


def report(name, probabilities, start=None):
    seconds = "" if start is None else f"{time.perf_counter() - start:9.2f} s"
    probabilities = torch.as_tensor(probabilities, device=args.device)
    accuracy = (probabilities.argmax(1) == y_test).float().mean()
    loss = nn.functional.nll_loss(probabilities.clamp_min(1e-15).log(), y_test)
    print(f"  {name:34}{accuracy:8.1%}{loss:11.3f}{seconds}")


networks = {name: train(change) for name, change in KINDS.items()}
x_head, x_test = mix(x_head), mix(x_test)
print(
    f"{len(x_head)} rows to stack, {len(x_test)} to test".ljust(36)
    + "accuracy   log loss       time"
)

with torch.no_grad():
    print("Frozen networks, each trained on one kind of image")
    for name, network in networks.items():
        report(name, network(x_test).softmax(1))

    print("Combiners")
    report("mean of the probabilities", outputs(x_test).mean(1))

    start = time.perf_counter()
    logistic = GridSearchCV(
        LogisticRegression(max_iter=1000), {"C": [1, 10, 100]}, scoring="neg_log_loss", cv=3
    )
    logistic.fit(outputs(x_head).flatten(1).cpu().numpy(), y_head.cpu().numpy())
    report(
        "logistic stacking", logistic.predict_proba(outputs(x_test).flatten(1).cpu().numpy()), start
    )

    start = time.perf_counter()
    ensemble = SHMEnsemble(networks, "auto").fit(x_head, y_head)
    report('SHMEnsemble(networks, "auto")', ensemble.predict_proba(x_test), start)
