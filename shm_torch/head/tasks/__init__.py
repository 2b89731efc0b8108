"""Tasks that share one head, each with a small correction of its own."""

from .ids import as_task_ids, task_codes

__all__ = ["as_task_ids", "task_codes"]
