"""Solve thousands of awkward problems, and check each answer independently.

Exits with 1 if an answer is silently wrong, a gradient is not finite, or `auto` converges on
fewer than 99.9% of the problems that have a solution.
"""

import argparse
import sys
import warnings
from collections import Counter

import torch
from certificate import has_solution, is_right
from joblib import Parallel, delayed
from problems import Case, make_case

from shm_torch import ConvergenceWarning, Solution, SupportingHyperplaneLayer
from shm_torch.solvers import qpth

OUTCOMES = ["right", "no solution", "reported failure", "silently wrong", "bad gradient"]
QPTH_ROWS = 100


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


def judge(case: Case, solver: str) -> str:
    solution, margins, finite = solve(case, solver, torch.float64)
    if not solution.converged:
        return "reported failure" if has_solution(case, solution) else "no solution"
    right = is_right(case, solution)
    if "float32" in case.traits:  # the same numbers, so the checked answer is the reference
        single, rounded, finite_too = solve(case, solver, torch.float32)
        error = (rounded - margins).abs().max() / (1 + margins.abs().max())
        right, finite = right and bool(single.converged and error < 1e-3), finite and finite_too
    return "silently wrong" if not right else "right" if finite else "bad gradient"


def run(seed: int) -> dict[str, str]:
    case = make_case(seed)
    with_qpth = qpth.available() and len(case.x) <= QPTH_ROWS
    return {solver: judge(case, solver) for solver in ["auto", "lowrank"] + ["qpth"] * with_qpth}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.problems)
    counts: dict[str, Counter[str]] = {}
    for seed, outcomes in zip(seeds, Parallel(args.jobs)(map(delayed(run), seeds)), strict=True):
        for solver, outcome in outcomes.items():
            counts.setdefault(solver, Counter())[outcome] += 1
            if outcome in OUTCOMES[3:] or (outcome, solver) == ("reported failure", "auto"):
                case = make_case(seed)
                print(f"seed {seed}, {solver}: {outcome}; {case.traits}, {case.options}")

    print("\n| Solver | Problems | " + " | ".join(o.capitalize() for o in OUTCOMES) + " |")
    print("| --- " * (len(OUTCOMES) + 2) + "|")
    for solver, count in counts.items():
        cells = " | ".join(f"{count[outcome]:,}" for outcome in OUTCOMES)
        print(f"| `{solver}` | {count.total():,} | {cells} |")
    auto = counts["auto"]
    faults = sum(count[outcome] for count in counts.values() for outcome in OUTCOMES[3:])
    return int(
        faults > 0 or auto["reported failure"] > 0.001 * (auto.total() - auto["no solution"])
    )


if __name__ == "__main__":
    sys.exit(main())
