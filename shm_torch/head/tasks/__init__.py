"""Tasks that share one head, each with a small correction of its own.

`terms.py` has the correction's formula, and `solver.py` fits a `batch.py` of them under one of the
`losses.py`. `fitting.py` does that for the known `ids.py`, after `tuning.py` on `folds.py`, and
`adapting.py` does it for new tasks.
"""

from .ids import as_task_ids, task_codes, tasks_keyword

__all__ = ["as_task_ids", "task_codes", "tasks_keyword"]
