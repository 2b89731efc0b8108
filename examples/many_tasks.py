"""Fit a thousand tasks of unequal length in one call, beside a loop over SVC."""

import argparse
import time

import torch
from sklearn.svm import SVC

from shm_torch import SupportingHyperplaneLayer, pad_tasks

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--tasks", type=int, default=1000)
args = parser.parse_args()

torch.manual_seed(0)
xs, ys, labels = [], [], []
for rows in torch.randint(30, 80, (args.tasks,)).tolist():
    xs.append(torch.randn(rows, 4, dtype=torch.float64))
    labels.append(torch.randn(rows).sign())
    ys.append(labels[-1][:, None] * xs[-1][:, :3].sigmoid() + torch.randn(rows, 3))
labels[0][:] = 1  # one class only: this task is reported, and the others go on

x, y, d, mask = (t.to(args.device) for t in pad_tasks(xs, ys, labels))
layer = SupportingHyperplaneLayer(on_failure="report")
layer.solve(x[:2], y[:2], d[:2], mask[:2])  # so that torch's start-up is not timed
start = time.perf_counter()
solution = layer.solve(x, y, d, mask)
converged = int(solution.converged.sum())
print(f"One call: {converged} of {args.tasks} tasks in {time.perf_counter() - start:.2f} s")
print(*solution.failures.values(), sep="\n")

# SVC solves the same problems when it is given the products of the gate and [y, 1].
lifted = solution.gate(x)[..., None] * torch.nn.functional.pad(y, (0, 1), value=1)[..., None, :]
tasks = [
    (lifted[i, mask[i]].flatten(1).cpu().numpy(), labels[i].numpy()) for i in range(1, args.tasks)
]
start = time.perf_counter()
models = [SVC(kernel="linear").fit(*task) for task in tasks]
print(f"A loop over SVC: {len(models)} tasks in {time.perf_counter() - start:.2f} s")

theirs = [torch.tensor(m.decision_function(task[0])) for m, task in zip(models, tasks, strict=True)]
difference = solution(x, y)[1:][mask[1:]].cpu() - torch.cat(theirs)
print(f"Mean difference between their margins: {difference.abs().mean():.0e}")
