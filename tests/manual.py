"""Run the Python blocks of a page of the manual."""

import re

import torch

BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)


def run_blocks(text, name):
    """In order and in one namespace, which is returned."""
    namespace = {"__name__": "manual"}
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        for block in BLOCK.findall(text):
            exec(compile(block, name, "exec"), namespace)
    return namespace
