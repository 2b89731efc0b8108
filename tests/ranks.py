"""What each process runs for test_distributed.py: `python ranks.py RANK FOLDER [--thorough]`."""

import json
import math
import os
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from helpers import make_data, make_layer, network
from torch import nn

from shm_torch import SupportingHyperplaneLayer

rank, folder = int(sys.argv[1]), Path(sys.argv[2])
torch.set_num_threads(1)
dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=600), 2, rank)
group, found = dist.group.WORLD, {}


def shard(tensor, cut):
    return tensor[:, cut:] if rank else tensor[:, :cut]


def compare(name, rows, cut, shift=0, **options):
    """The largest differences from one process, in margins, alpha and the gradients of x and y."""
    x, y, d = make_data("cpu", 2, rows=rows)
    d, order = d.sort(1)  # so that a shard may hold one class alone
    x, y = (t.take_along_dim(order[..., None], 1) for t in (x, y))
    x, y = x.requires_grad_(), (y + shift * d[..., None]).requires_grad_()
    layer, query = make_layer("cpu", **options), make_data("cpu", 2, seed=1)[:2]
    whole = layer.solve(x, y, d)
    part = layer.solve(*(shard(t, cut) for t in (x, y, d)), process_group=group)
    pairs = [(part(*query), whole(*query)), (part.alpha, shard(whole.alpha, cut))]
    # Both ranks take the same loss, and the ranks' losses add up.
    gradients = [
        torch.autograd.grad(s(*query).tanh().sum() / n, (x, y)) for s, n in ((part, 2), (whole, 1))
    ]
    pairs += [(shard(a, cut), shard(b, cut)) for a, b in zip(*gradients, strict=True)]
    found[name] = max((a - b).abs().max().item() for a, b in pairs if a.numel())


compare("linear", 60, 17)
compare("paper", 60, 30, gate="paper", fit_bias=False)
compare("rbf gate", 60, 45, gate="rbf", gate_rank=6)
compare("kernel", 60, 20, kernel="rbf", kernel_rank=12)
compare("hard margin", 60, 20, shift=3, C=math.inf)
compare("tall", 5000, 3500)
compare("empty shard", 2000, 0)


def unlike(tensors):
    """The names of those that differ between the ranks, if only in their last bit."""
    both = [None, None]
    dist.all_gather_object(both, tensors)
    return [name for name in tensors if not torch.equal(both[0][name], both[1][name])]


def same_head(tasks, rows, **options):
    """Rank 1 rounds differently. Returns what then differs, after DDP has had its way too."""
    x, y, d = (
        t.float() for t in make_data("cpu", tasks, rows=rows + 7 * rank, inputs=6, seed=rank)
    )
    layer = SupportingHyperplaneLayer(**options).fit(x, y, d, process_group=group)
    state, alpha = layer.state_dict(), layer.solution.alpha.clone()
    differing = unlike({name: t for name, t in state.items() if name != "fitted.alpha"})
    replica = nn.parallel.DistributedDataParallel(layer)
    replica(x, y).square().mean().backward()
    assert layer.solution.converged.all() and torch.equal(layer.solution.alpha, alpha)
    return differing + unlike({"gradient": layer.W.grad})


found["rounds differently"] = unlike({"probe": torch.linalg.inv(make_data("cpu", inputs=40)[0])})
found["differing"] = same_head(8, 64, C=100.0)
if "--thorough" in sys.argv:
    found["differing"] += same_head(1, 3000) + same_head(2, 40, gate="paper")
    found["differing"] += same_head(2, 40, gate="rbf", gate_rank=8)
    found["differing"] += same_head(2, 100, kernel="rbf", kernel_rank=64)


def derivatives(cut=None):
    """A slope by forward mode and a curvature, in the sum of the ranks' losses."""
    x, y, d = make_data("cpu", 2)
    data, query = (x, y, d, x.flip(1), y.flip(1)), make_data("cpu", 2, seed=1)[:2]
    x, y, d, dx, dy = data if cut is None else (shard(t, cut) for t in data)
    shards = {} if cut is None else {"process_group": group}

    def loss(x, y):
        layer = SupportingHyperplaneLayer(gate_strength=0.5)
        return layer.solve(x, y, d, **shards)(*query).tanh().sum() / (1 if cut is None else 2)

    slope = torch.func.jvp(loss, (x, y), (dx, dy))[1] * (1 if cut is None else 2)
    return slope, torch.cat(torch.autograd.functional.vhp(loss, (x, y), (dx, dy))[1], -1)


(slope, curvature), (part_slope, part_curvature) = derivatives(), derivatives(15)
found["slope"] = (slope - part_slope).abs().item()
found["curvature"] = (shard(curvature, 15) - part_curvature).abs().max().item()


class Episode(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = make_layer("cpu", "module", C=nn.Parameter(torch.tensor(1.0).double()))

    def forward(self, x, y, d):
        margins = self.layer.solve(x[:, :20], y[:, :20], d[:, :20])(x[:, 20:], y[:, 20:])
        return nn.functional.softplus(-d[:, 20:] * margins).mean()


alone, replica = Episode(), nn.parallel.DistributedDataParallel(Episode())
for model, tasks in [(alone, slice(4)), (replica, slice(2 * rank, 2 * rank + 2))]:
    optimiser = torch.optim.SGD(model.parameters(), 0.5)
    for step in range(3):
        optimiser.zero_grad()
        model(*(t[tasks] for t in make_data("cpu", 4, seed=step))).backward()
        optimiser.step()
weights = [nn.utils.parameters_to_vector(m.parameters()) for m in (alone, replica, Episode())]
found["ddp"], found["ddp moved"] = ((weights[0] - w).abs().max().item() for w in weights[1:])


def attempt(name, *data, **options):
    try:
        SupportingHyperplaneLayer(**options).solve(*data, process_group=group)
    except Exception as error:
        found[name] = str(error)


class FailingKernel(nn.Module):
    def forward(self, a, b):
        if rank == 1:
            raise OSError("disk on fire")
        return a @ b.mT


x, y, d = make_data("cpu", seed=rank)
attempt("nan", x + (math.nan if rank else 0), y, d)
attempt("bad shape", x, y, d[rank:])
attempt("other width", x[:, rank:], y, d)
attempt("exception", x, y, d, kernel=FailingKernel())
attempt("qpth", x, y, d, solver="qpth")
compare("after the errors", 60, 17)

gate = network("cpu", 3, 2)
if rank == 1:
    (folder / "1.json").write_text(json.dumps(found))
    gate.register_forward_hook(lambda *_: os._exit(0))
attempt("death", x, y, d, gate=gate)
(folder / "0.json").write_text(json.dumps(found))
os._exit(0)
