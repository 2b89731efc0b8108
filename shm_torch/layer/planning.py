"""Choose the form of the dual, its solver, and how many tasks fit in memory at once."""

from dataclasses import dataclass
from typing import Literal

from ..errors import MemoryLimitError
from ..shards import Shards
from ..solvers import qpth
from ..solvers.design import DENSE_ENTRIES
from .options import Options

EXACT_KERNEL_ROWS = 2048  # by default a nonlinear kernel is exact up to this many rows,
DEFAULT_KERNEL_RANK = 256  # and beyond them has this many landmarks
QPTH_ROWS = 1024  # `auto` gives qpth at most this many rows,
QPTH_WIDTH_PER_ROW = 6  # and only if the lifted dimension is this many times larger,
QPTH_WIDTH = 300  # and at least this


@dataclass(frozen=True)
class Plan:
    form: Literal["lifted", "exact", "nystrom"]  # see `dual.py`
    solvers: list[str]
    landmarks: int  # for "nystrom"
    tasks_at_once: int


def make_plan(options: Options, rows: int, inputs: int, outputs: int, shards: Shards) -> Plan:
    """`rows` is the most that any rank holds."""
    sharded, all_rows = shards.size > 1, rows * shards.size
    gate_width = options.gating.width(inputs, options.gate_rank, inputs if sharded else rows)
    width = gate_width * (outputs + 1)
    solvers = [options.solver]
    if options.solver == "auto":
        wide = (
            options.linear
            and rows <= QPTH_ROWS
            and width >= max(QPTH_WIDTH, QPTH_WIDTH_PER_ROW * rows)
        )
        solvers = ["qpth", "lowrank"] if wide and not sharded and qpth.available() else ["lowrank"]
    uses_qpth = solvers[0] == "qpth"
    if uses_qpth and sharded:
        raise ValueError("qpth needs all rows in one process. Use solver='lowrank' or 'auto'.")

    form: Literal["lifted", "exact", "nystrom"]
    if options.linear:
        form = "exact" if uses_qpth and width > rows else "lifted"
    elif uses_qpth or (not sharded and rows <= (options.kernel_rank or EXACT_KERNEL_ROWS)):
        form = "exact"
    else:
        form = "nystrom"
    default_rank = all_rows if all_rows <= EXACT_KERNEL_ROWS else DEFAULT_KERNEL_RANK
    landmarks = min(all_rows, options.kernel_rank or default_rank)
    width = {"lifted": width, "exact": rows, "nystrom": landmarks}[form]

    # Upper estimates of the peak, in float64 values.
    whitening = inputs if sharded else min(inputs, rows)
    values = rows * (4 * inputs + 3 * (gate_width + outputs) + 30) + 5 * inputs * whitening
    values += 0 if options.gating.affine else 5 * rows * gate_width
    values += 5 * width**2 + 4 * min(rows * width, DENSE_ENTRIES)
    values += 0 if form == "lifted" else 4 * rows * width
    values += 40 * rows**2 if uses_qpth else 0
    if 8 * values > options.max_memory:
        if uses_qpth:
            way_out = "qpth holds dense N x N matrices: use solver='lowrank'"
        elif form != "lifted":
            way_out = "Lower kernel_rank"
        elif width > rows or 5 * width**2 > values / 4:
            way_out = f"The lifted dimension is {width:,}: lower gate_rank or use fewer columns"
        else:
            way_out = "Use fewer rows or columns, or shard the rows over a process_group"
        raise MemoryLimitError(
            f"One task of {rows:,} rows needs about {8 * values / 2**30:,.2f} GiB, but max_memory "
            f"is {options.max_memory / 2**30:,.2f} GiB. {way_out}, or raise max_memory."
        )
    return Plan(form, solvers, landmarks, int(min(options.max_memory / (8 * values), 2**40)))
