"""Fit one head on rows that are spread over several processes.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/sharded_rows.py
"""

import argparse
import os

import torch
import torch.distributed as dist

from shm_torch import SupportingHyperplaneLayer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
parser.add_argument("--rows", type=int, default=200_000, help="on each rank")
args = parser.parse_args()

if args.device == "cuda":
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
dist.init_process_group("nccl" if args.device == "cuda" else "gloo")


def load_shard(rank):
    torch.manual_seed(rank)
    x, d = torch.randn(args.rows, 6, dtype=torch.float64), torch.randn(args.rows).sign()
    y = d[:, None] * (2 * x[:, :3]).sigmoid() + torch.randn(args.rows, 3)
    return [t.to(args.device) for t in (x, y, d)]


layer = SupportingHyperplaneLayer().fit(
    *load_shard(dist.get_rank()), process_group=dist.group.WORLD
)

if dist.get_rank() == 0:  # every rank now holds the same head
    shards = map(load_shard, range(dist.get_world_size()))
    whole = [torch.cat(parts) for parts in zip(*shards, strict=True)]
    difference = (layer.W - SupportingHyperplaneLayer().fit(*whole).W).abs().max()
    print(f"{len(whole[0]):,} rows on {dist.get_world_size()} ranks: {layer.solution}")
    print(f"Largest difference in W from one process: {difference:.0e}")
dist.destroy_process_group()
