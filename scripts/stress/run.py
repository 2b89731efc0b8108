"""Solve thousands of awkward problems, and check each answer independently.

Each seed gives a batch of problems, and each route is a solver on one path. Exits with 1 if an
answer is silently wrong, a gradient is not finite, or `lowrank` converges on fewer than 99.9% of
the problems that have a solution.
"""

import argparse
import json
import math
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from certificate import Fit, has_solution, is_right
from joblib import Parallel, delayed
from problems import Case, make_cases

from shm_torch import ConvergenceWarning, Solution, SupportingHyperplaneLayer
from shm_torch.solvers import compiled, qpth
from shm_torch.solvers.compiled.builds import SWITCH

OUTCOMES = ["right", "no solution", "reported failure", "silently wrong", "bad gradient"]
FAULTS = OUTCOMES[3:]
SOLVERS = {"compiled": "lowrank", "torch": "lowrank", "qpth": "qpth"}  # of each route
QPTH_ROWS = 100
SLICE = 100  # the seeds that a worker takes at once, and the most that an interruption loses


class Record(NamedTuple):
    route: str
    seed: int
    member: int  # of the seed's batch
    outcome: str
    entered: bool  # the compiled code worked on the problem
    answered: bool  # and its answer was the one returned


class Solved(NamedTuple):
    solution: Solution
    x: torch.Tensor
    margins: torch.Tensor
    finite: torch.Tensor  # for each problem, whether all its gradients are


def solve(cases: list[Case], solver: str, dtype: torch.dtype) -> Solved:
    x, y, d, weight = (
        torch.tensor(np.stack([getattr(case, name) for case in cases]), dtype=dtype)
        for name in ("x", "y", "d", "weight")
    )
    C = torch.tensor([case.options["C"] for case in cases], dtype=torch.float64)
    inputs = [t.requires_grad_() for t in (x, y, weight, C)]
    options = cases[0].options | {"C": C, "solver": solver, "on_failure": "report"}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solution = SupportingHyperplaneLayer(**options).solve(x, y, d, weight)
    margins = solution(x, y)
    gradients = torch.autograd.grad(margins.tanh().sum(), inputs)
    finite = torch.cat([g.reshape(len(cases), -1) for g in gradients], 1).isfinite().all(1)
    return Solved(solution, x, margins.detach(), finite)


@torch.no_grad()
def fits(solved: Solved, options: dict) -> list[Fit]:
    solution, x = solved.solution, solved.x
    gate = solution.gate(x) if options["gate"] == "rbf" else None
    with_planes = (options["gate"], options["kernel"]) == ("paper", "linear")
    planes = solution.planes(x) if with_planes else (None, None)
    parts = solution.alpha, solved.margins, solution.b, solution.W, solution.w0, gate, *planes
    columns = ([None] * len(x) if part is None else part.detach().numpy() for part in parts)
    return list(map(Fit, *columns))


def judge(cases: list[Case], solver: str) -> tuple[list[str], list[bool]]:
    """Each problem's outcome, and whether the compiled code answered it."""
    solved = solve(cases, solver, torch.float64)
    finite, agrees = solved.finite, torch.ones_like(solved.finite)
    if "float32" in cases[0].traits:  # the same numbers, so the checked answer is the reference
        single = solve(cases, solver, torch.float32)
        error = (single.margins - solved.margins).abs().amax(1) / (1 + solved.margins.abs().amax(1))
        finite, agrees = finite & single.finite, single.solution.converged & (error < 1e-3)

    outcomes, converged = [], solved.solution.converged
    for member, (case, fit) in enumerate(zip(cases, fits(solved, cases[0].options), strict=True)):
        if not converged[member]:
            outcomes.append("reported failure" if has_solution(case, fit) else "no solution")
        elif not (agrees[member] and is_right(case, fit)):
            outcomes.append("silently wrong")
        else:
            outcomes.append("right" if finite[member] else "bad gradient")
    return outcomes, solved.solution.compiled.tolist()


@contextmanager
def on_path(route: str) -> Iterator[list[bool]]:
    """Yields a list that notes whether the compiled code took each problem offered to it."""
    taken, solve_compiled = [], compiled.solve

    def noting(problem):
        result = solve_compiled(problem)
        taken.append(result is not None)
        return result

    switch = {} if route == "compiled" else {SWITCH: "0"}
    with patch.dict(os.environ, switch), patch.object(compiled, "solve", noting):
        yield taken


def run(route: str, seeds: list[int], batch: int) -> list[Record]:
    torch.set_num_threads(1)  # the workers fill the cores
    records = []
    with on_path(route) as taken:
        for seed in seeds:
            cases = make_cases(seed, batch)
            if route == "qpth" and len(cases[0].x) > QPTH_ROWS:
                continue
            taken.clear()
            results = zip(*judge(cases, SOLVERS[route]), strict=True)
            for member, (outcome, answered) in enumerate(results):
                # The first offer holds the whole batch, and later ones only what was left open.
                records.append(Record(route, seed, member, outcome, taken[:1] == [True], answered))
    return records


def collect(route: str, seeds: range, batch: int, jobs: int, folder: Path | None) -> list[Record]:
    """The records of `seeds`: those already in the folder, and new ones, which are added to it."""
    log = folder / f"{route}-{batch}.jsonl" if folder else None
    lines = log.read_text().splitlines() if log and log.exists() else []
    records = [Record(*json.loads(line)) for line in lines]
    left = sorted(set(seeds) - {record.seed for record in records})
    calls = (delayed(run)(route, left[i : i + SLICE], batch) for i in range(0, len(left), SLICE))
    for found in Parallel(jobs, return_as="generator")(calls):
        records += found
        if log:
            with log.open("a") as file:
                file.write("".join(json.dumps(record) + "\n" for record in found))
    return [record for record in records if record.seed in seeds]


def report(routes: list[str], records: list[Record]) -> bool:
    """Print the failures and the table. Returns whether the run passed."""
    for route, seed, member, outcome, *_ in records:
        if outcome in FAULTS or (outcome == "reported failure" and route != "qpth"):
            case = make_cases(seed, member + 1)[-1]
            print(
                f"seed {seed}, member {member}, {route}: {outcome}; {case.traits}, {case.options}"
            )

    columns = ["route", "problems", *OUTCOMES, "through compiled code", "answered by it"]
    print(
        "\n| " + " | ".join(map(str.capitalize, columns)) + " |\n" + "| --- " * len(columns) + "|"
    )
    passed = True
    for route in routes:
        own = [record for record in records if record.route == route]
        counts = Counter(record.outcome for record in own)
        paths = sum(record.entered for record in own), sum(record.answered for record in own)
        cells = [len(own), *(counts[outcome] for outcome in OUTCOMES), *paths]
        print(f"| {route} | " + " | ".join(f"{cell:,}" for cell in cells) + " |")
        reliable = counts["reported failure"] <= 0.001 * (len(own) - counts["no solution"])
        passed &= not any(counts[fault] for fault in FAULTS) and (reliable or route == "qpth")
    return passed


def main() -> int:
    at_hand = {"compiled": compiled.compiled_path(), "torch": True, "qpth": qpth.available()}
    routes = [route for route in SOLVERS if at_hand[route]]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--routes", nargs="+", choices=routes, default=routes)
    parser.add_argument("--problems", type=int, default=10_000)
    parser.add_argument("--batch", type=int, default=1, help="problems for each seed")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--log", type=Path, help="a folder to keep results in, and to resume from")
    args = parser.parse_args()
    if args.log:
        args.log.mkdir(parents=True, exist_ok=True)
    seeds = range(args.first_seed, args.first_seed + math.ceil(args.problems / args.batch))
    records = []
    for route in args.routes:
        records += collect(route, seeds, args.batch, args.jobs, args.log)
    return int(not report(args.routes, records))


if __name__ == "__main__":
    sys.exit(main())
