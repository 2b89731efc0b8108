"""Tasks of unequal length as one batch."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .inputs import as_tensor


def pad_tasks(*lists: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Pad each list of per-task tensors with zeros, and append the mask of the real rows.

    The mask serves as `sample_weight`, so `layer.solve(*pad_tasks(xs, ys, labels))` works.

    Example:
        >>> x, mask = pad_tasks([torch.ones(1, 4), torch.ones(3, 4)])
        >>> x.shape, mask.tolist()
        (torch.Size([2, 3, 4]), [[True, False, False], [True, True, True]])
    """
    tasks = [[as_tensor("Each task", task) for task in part] for part in lists]
    if not tasks or not tasks[0]:
        raise ValueError("There are no tasks to pad. Pass lists with one tensor for each task.")
    lengths = [len(task) for task in tasks[0]]
    for position, part in enumerate(tasks):
        if len(part) != len(lengths):
            raise ValueError(
                f"List {position} has {len(part)} tasks, but list 0 has {len(lengths)}."
            )
        for index, task in enumerate(part):
            if task.shape != (expected := (lengths[index], *part[0].shape[1:])):
                raise ValueError(
                    f"Task {index} has shape {tuple(task.shape)} in list {position}, not "
                    f"{expected}. Tasks may differ only in their rows, alike in all lists."
                )
    dtypes = [reduce(torch.promote_types, {task.dtype for task in part}) for part in tasks]
    padded = [
        pad_sequence([task.to(dtype) for task in part], batch_first=True)
        for part, dtype in zip(tasks, dtypes, strict=True)
    ]
    device = padded[0].device
    mask = torch.arange(max(lengths), device=device) < torch.tensor(lengths, device=device)[:, None]
    return (*padded, mask)
