"""Solve thousands of awkward problems, and check each answer independently.

Each route is a solver on one path. Exits with 1 if an answer is silently wrong, a gradient is not
finite, or `lowrank` converges on fewer than 99.9% of the problems that have a solution.
"""

import argparse
import json
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import torch
from certificate import has_solution, is_right
from joblib import Parallel, delayed
from problems import Case, make_case

from shm_torch import ConvergenceWarning, Solution, SupportingHyperplaneLayer
from shm_torch.solvers import compiled, qpth
from shm_torch.solvers.compiled.builds import SWITCH

OUTCOMES = ["right", "no solution", "reported failure", "silently wrong", "bad gradient"]
FAULTS = OUTCOMES[3:]
SOLVERS = {"compiled": "lowrank", "torch": "lowrank", "qpth": "qpth"}  # of each route
QPTH_ROWS = 100
SLICE = 250  # the seeds that a worker takes at once, and the most that an interruption loses


class Record(NamedTuple):
    route: str
    seed: int
    outcome: str
    entered: bool  # the compiled code worked on the problem
    answered: bool  # and its answer was the one returned


def solve(case: Case, solver: str, dtype: torch.dtype) -> tuple[Solution, torch.Tensor, bool]:
    """The solution, its margins, and whether all gradients are finite."""
    x, y, weight = (
        torch.tensor(a, dtype=dtype, requires_grad=True) for a in (case.x, case.y, case.weight)
    )
    C = torch.tensor(case.options["C"], dtype=torch.float64, requires_grad=True)
    layer = SupportingHyperplaneLayer(**case.options | {"C": C}, solver=solver, on_failure="report")
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solution = layer.solve(x, y, torch.from_numpy(case.d), weight)
    margins = solution(x, y)
    gradients = torch.autograd.grad(margins.tanh().sum(), (x, y, weight, C))
    return solution, margins.detach(), all(g.isfinite().all() for g in gradients)


def judge(case: Case, solver: str) -> tuple[str, Solution]:
    solution, margins, finite = solve(case, solver, torch.float64)
    if not solution.converged:
        return "reported failure" if has_solution(case, solution) else "no solution", solution
    right = is_right(case, solution)
    if "float32" in case.traits:  # the same numbers, so the checked answer is the reference
        single, rounded, finite_too = solve(case, solver, torch.float32)
        error = (rounded - margins).abs().max() / (1 + margins.abs().max())
        right, finite = right and bool(single.converged and error < 1e-3), finite and finite_too
    return "silently wrong" if not right else "right" if finite else "bad gradient", solution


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


def run(route: str, seeds: list[int]) -> list[Record]:
    torch.set_num_threads(1)  # the workers fill the cores
    records = []
    with on_path(route) as taken:
        for seed in seeds:
            case = make_case(seed)
            if route != "qpth" or len(case.x) <= QPTH_ROWS:
                taken.clear()
                outcome, solution = judge(case, SOLVERS[route])
                records.append(Record(route, seed, outcome, any(taken), bool(solution.compiled)))
    return records


def collect(routes: list[str], seeds: range, jobs: int, log: Path | None) -> list[Record]:
    """The records of `seeds`: those already in the log, and new ones, which are added to it."""
    lines = log.read_text().splitlines() if log and log.exists() else []
    records = [Record(*json.loads(line)) for line in lines]
    records = [record for record in records if record.route in routes and record.seed in seeds]
    calls = []
    for route in routes:
        left = sorted(set(seeds) - {record.seed for record in records if record.route == route})
        calls += [delayed(run)(route, left[i : i + SLICE]) for i in range(0, len(left), SLICE)]
    for found in Parallel(jobs, return_as="generator")(calls):
        records += found
        if log:
            with log.open("a") as file:
                file.writelines(json.dumps(record) + "\n" for record in found)
    return records


def report(routes: list[str], records: list[Record]) -> bool:
    """Print the failures and the table. Returns whether the run passed."""
    for route, seed, outcome, *_ in records:
        if outcome in FAULTS or (outcome == "reported failure" and route != "qpth"):
            case = make_case(seed)
            print(f"seed {seed}, {route}: {outcome}; {case.traits}, {case.options}")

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
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--log", type=Path, help="keep the records here, and resume from them")
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.problems)
    return int(not report(args.routes, collect(args.routes, seeds, args.jobs, args.log)))


if __name__ == "__main__":
    sys.exit(main())
