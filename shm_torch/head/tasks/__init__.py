"""Tasks that share one head, each with random effects of its own.

`terms.py` has the effects' formula, and `solver.py` fits a `batch.py` of them. `fitting.py` does
that for the known `ids.py`, after `tuning.py` on `folds.py`, and `adapting.py` for new tasks.
"""

from .ids import as_task_ids, task_codes, tasks_keyword

__all__ = ["as_task_ids", "task_codes", "tasks_keyword"]
