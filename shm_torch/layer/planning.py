"""Choose the form of the dual, its solver, and how many tasks fit in memory at once."""

from dataclasses import dataclass
from typing import Literal

from ..errors import MemoryLimitError
from ..shards import Shards
from ..solvers.design import DENSE_ENTRIES
from .lifted import is_wide
from .options import Options

EXACT_KERNEL_ROWS = 2048  # by default a nonlinear kernel is exact up to this many rows,
DEFAULT_KERNEL_RANK = 256  # and beyond them has this many landmarks
FLOAT64_BYTES = 8
MOST_TASKS = 2**40  # stands in for all of them under an infinite max_memory

Form = Literal["lifted", "exact", "nystrom"]  # see `dual.py`


@dataclass(frozen=True)
class SolvePlan:
    form: Form
    solver: str
    landmarks: int  # for "nystrom"
    tasks_at_once: int


@dataclass(frozen=True)
class _Size:
    """Of one task."""

    rows: int  # the most that any rank holds
    inputs: int
    outputs: int
    gate: int  # the length of g(x)
    ranks: int

    @property
    def lifted(self) -> int:
        return self.gate * (self.outputs + 1)


def make_plan(options: Options, rows: int, inputs: int, outputs: int, shards: Shards) -> SolvePlan:
    """`rows` is the most that any rank holds."""
    gate = options.gating.width(inputs, options.gate_rank, inputs if shards.size > 1 else rows)
    size = _Size(rows, inputs, outputs, 1 if options.ungated else gate, shards.size)
    solver = _choose_solver(options, size)
    form = _choose_form(options, size, solver)
    landmarks = _count_landmarks(options, size)
    width = {"lifted": size.lifted, "exact": rows, "nystrom": landmarks}[form]

    needed = FLOAT64_BYTES * (
        _data_values(options, size) + _solve_values(size, width, form, solver)
    )
    if needed > options.max_memory:
        raise MemoryLimitError(
            f"One task of {rows:,} rows needs about {needed / 2**30:,.2f} GiB, but max_memory is "
            f"{options.max_memory / 2**30:,.2f} GiB. {_way_out(options, size, form, solver)}, or "
            "raise max_memory."
        )
    return SolvePlan(form, solver, landmarks, int(min(options.max_memory / needed, MOST_TASKS)))


def _choose_solver(options: Options, size: _Size) -> str:
    if options.solver == "qpth" and size.ranks > 1:
        raise ValueError("qpth needs all rows in one process. Use solver='lowrank' or 'auto'.")
    return "lowrank" if options.solver == "auto" else options.solver


def _choose_form(options: Options, size: _Size, solver: str) -> Form:
    """The exact form pairs each row with each other one, so it needs them in one process."""
    if options.linear:
        return "exact" if size.ranks == 1 and is_wide(size.rows, size.lifted) else "lifted"
    few_rows = size.rows <= (options.kernel_rank or EXACT_KERNEL_ROWS)
    return "exact" if solver == "qpth" or (size.ranks == 1 and few_rows) else "nystrom"


def _count_landmarks(options: Options, size: _Size) -> int:
    rows = size.rows * size.ranks
    default = rows if rows <= EXACT_KERNEL_ROWS else DEFAULT_KERNEL_RANK
    return min(rows, options.kernel_rank or default)


# Upper estimates of a task's peak memory, in float64 values. Each factor is a number of copies
# that are alive at once.


def _data_values(options: Options, size: _Size) -> int:
    vectors = 30  # of length N: the solver's point, its steps and their temporaries
    rows = size.rows * (4 * size.inputs + 3 * (size.gate + size.outputs) + vectors)
    axes = size.inputs if size.ranks > 1 else min(size.inputs, size.rows)
    bumps = 0 if options.gating.affine else 5 * size.rows * size.gate
    return rows + 5 * size.inputs * axes + bumps + 3 * size.lifted


def _solve_values(size: _Size, width: int, form: Form, solver: str) -> int:
    normal_equations = 5 * width**2
    design = 4 * min(size.rows * width, DENSE_ENTRIES)
    kernel = 0 if form == "lifted" else 4 * size.rows * width
    qpth = 40 * size.rows**2 if solver == "qpth" else 0  # 2N constraints on N variables, all dense
    return normal_equations + design + kernel + qpth


def _way_out(options: Options, size: _Size, form: Form, solver: str) -> str:
    if solver == "qpth":
        return "qpth holds dense N x N matrices: use solver='lowrank'"
    if not options.linear:
        return "Lower kernel_rank"
    if form == "exact" or 5 * size.lifted**2 > _data_values(options, size) / 3:
        return f"The lifted dimension is {size.lifted:,}: lower gate_rank or use fewer columns"
    return "Use fewer rows or columns, or shard the rows over a process_group"
