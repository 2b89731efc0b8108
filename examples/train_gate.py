"""Train a gate network through the solve, and compare it with the same gate left untrained.

Three base models are each right in one band of a hidden direction of x, and random elsewhere.
"""

import argparse

import torch
from torch import nn

from shm_torch import SupportingHyperplaneLayer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--solver", default="auto", choices=["auto", "lowrank", "qpth"])
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--steps", type=int, default=100)
args = parser.parse_args()


def make_rows(count):
    x, d = torch.randn(count, 10), torch.randn(count).sign()
    band = torch.bucketize(x[:, :2].sum(1), torch.tensor([-0.6, 0.6]))
    expert = band[:, None] == torch.arange(3)
    y = torch.where(expert, d[:, None], torch.randn(count, 3).sign()) + 0.4 * torch.randn(count, 3)
    return [t.to(args.device) for t in (x, y, d)]


def accuracy(layer, train, test):
    return (layer.fit(*train)(*test[:2]) * test[2] > 0).float().mean().item()


scores = []
for seed in range(args.seeds):
    torch.manual_seed(seed)
    train, test = make_rows(600), make_rows(4000)
    gate = nn.Sequential(nn.Linear(10, 16), nn.Tanh(), nn.Linear(16, 3))
    layer = SupportingHyperplaneLayer(gate=gate, gate_strength=0.5, solver=args.solver)
    before = accuracy(layer.to(args.device), train, test)

    optimiser = torch.optim.Adam(gate.parameters(), lr=0.02)
    for _ in range(args.steps):
        support, query = torch.randperm(600).split([64, 536])
        solution = layer.solve(*(t[support] for t in train))
        x, y, d = (t[query] for t in train)
        loss = nn.functional.softplus(-d * solution(x, y)).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

    scores.append((before, accuracy(layer, train, test)))
    print("seed {}: untrained {:.1%}, trained {:.1%}".format(seed, *scores[-1]))

print("mean: untrained {:.1%}, trained {:.1%}".format(*torch.tensor(scores).mean(0)))
