"""Count the torch operations and host syncs of a solve: what a small one costs on a GPU."""

import argparse
import os
from unittest.mock import patch

from census import Census
from synthetic import synthetic

from shm_torch import SupportingHyperplaneLayer
from shm_torch.solvers import qpth
from shm_torch.solvers.compiled.builds import SWITCH, compiled_path

SHAPES = [(1, 32, 4, 3), (256, 64, 4, 3), (16, 64, 16, 31), (1, 20_000, 10, 4)]
QPTH_ROWS = 100


def count(shape: tuple[int, ...], solver: str) -> list[int]:
    """The operations and syncs of a solve, and then of one with its backward pass."""
    x, y, d = synthetic(*shape)
    layer = SupportingHyperplaneLayer(solver=solver)
    with Census() as solve:
        layer.solve(x, y, d)
    with Census() as both:
        layer.solve(x.requires_grad_(), y.requires_grad_(), d).W.square().sum().backward()
    return [solve.operations, solve.syncs, both.operations, both.syncs]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    routes = [("torch", "lowrank", "0")]
    routes += [("compiled", "lowrank", compiled_path())] if compiled_path() else []
    routes += [("qpth", "qpth", "0")] if qpth.available() else []
    print("| Tasks x N, m, Z | Route | Operations | Host syncs | With backward | Host syncs |")
    print("| --- " * 6 + "|")
    for tasks, rows, inputs, outputs in SHAPES:
        for route, solver, switch in routes:
            if solver != "qpth" or rows <= QPTH_ROWS:
                with patch.dict(os.environ, {SWITCH: switch}):
                    counts = count((tasks, rows, inputs, outputs), solver)
                cells = [f"{tasks} x {rows:,}, {inputs}, {outputs}", route]
                print("| " + " | ".join(cells + [f"{n:,}" for n in counts]) + " |", flush=True)


if __name__ == "__main__":
    main()
