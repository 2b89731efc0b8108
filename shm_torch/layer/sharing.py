"""Tensors that several tasks share: their task dimensions have size 1."""

import torch
from torch import Tensor

from ..tracing import in_graph


def flatten_tasks(tensor: Tensor, tasks: torch.Size) -> Tensor:
    """(tasks or 1..., own...) as (B, own...)."""
    own = tensor.shape[len(tasks) :]
    if tensor.shape[: len(tasks)] != tasks:
        tensor = tensor.expand((*tasks, *own))
    return tensor if len(tasks) == 1 else tensor.reshape(tasks.numel(), *own)


def unflatten_tasks(tensor: Tensor, tasks: torch.Size) -> Tensor:
    return tensor if len(tasks) == 1 else tensor.reshape((*tasks, *tensor.shape[1:]))


def select_tasks(tensor: Tensor, tasks: torch.Size, chosen: Tensor) -> Tensor:
    """`flatten_tasks(tensor, tasks)[chosen]`, without a copy for the other tasks."""
    own = tensor.shape[: len(tasks)]
    sources = torch.arange(own.numel(), device=tensor.device).view(own)
    return flatten_tasks(tensor, own)[flatten_tasks(sources, tasks)[chosen]]


def shared_matmul(left: Tensor, right: Tensor) -> Tensor:
    """left @ right. Where tasks share a factor, `@` would copy it for each of them."""
    if in_graph() or left.shape[:-2] == right.shape[:-2]:
        return left @ right
    return torch.einsum("...ij,...jk->...ik", left, right)
