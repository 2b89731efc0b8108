"""Kernels K(a, b) on base outputs: (..., N, Z) and (..., M, Z) give (..., N, M)."""

import threading
from itertools import chain

import torch
from torch import Tensor, nn

from .moments import Measure

_SWAP_LOCK = threading.Lock()  # `functional_call` swaps a module's tensors while it runs


def rbf(a: Tensor, b: Tensor, gamma: Tensor, degree: int, coef0: Tensor) -> Tensor:
    """exp(-gamma |a - b|^2)"""
    origin = b.detach().mean(-2, keepdim=True)  # keeps the expansion below from cancelling
    a, b = (a - origin), (b - origin)
    a_squared, b_squared = (t.square().sum(-1, keepdim=True) for t in (a, b))
    left = torch.cat([2 * a, -a_squared, -torch.ones_like(a_squared)], -1)
    right = torch.cat([b, torch.ones_like(b_squared), b_squared], -1)
    return (left @ (gamma * right).mT).exp_()


def poly(a: Tensor, b: Tensor, gamma: Tensor, degree: int, coef0: Tensor) -> Tensor:
    """(gamma a'b + coef0)^degree"""
    return (a @ (gamma * b).mT + coef0) ** degree


KERNELS = {"rbf": rbf, "poly": poly}


def call_module(kernel: nn.Module, a: Tensor, b: Tensor) -> Tensor:
    """Run a user's kernel in float64, whatever its own dtype: the solve needs the digits."""
    tasks = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = a.expand(*tasks, -1, -1), b.expand(*tasks, -1, -1)
    if torch.compiler.is_compiling():
        matrix = _in_dtype(kernel, a, b)
    else:
        with _SWAP_LOCK:
            matrix = _in_dtype(kernel, a, b)
    expected = (*a.shape[:-1], b.shape[-2])
    if matrix.shape != expected:
        raise ValueError(
            f"The kernel module returned shape {tuple(matrix.shape)}, not {expected}. It must map "
            "(..., N, Z) and (..., M, Z) to (..., N, M)."
        )
    return matrix.to(a.dtype)


def _in_dtype(kernel: nn.Module, a: Tensor, b: Tensor) -> Tensor:
    tensors = chain(kernel.named_parameters(), kernel.named_buffers())
    cast = {name: t.to(a.dtype) for name, t in tensors if t.is_floating_point()}
    return torch.func.functional_call(kernel, cast, (a, b))


def scale_gamma(y: Tensor, measure: Measure) -> Tensor:
    """scikit-learn's gamma="scale", 1 / (Z var(y)), with shape (..., 1, 1)."""
    mean = measure.mean(y).mean(-1, keepdim=True)
    spread = measure.mean_square(y - mean).sum(-1, keepdim=True)
    return 1 / spread.where(spread > 1e-24 * mean.square(), 1)


def choose_landmarks(rows: Tensor, measure: Measure, count: int) -> Tensor:
    """`count` of the distinct `rows` (B, N, columns), spread as if at random.

    A row's priority is a hash of its values, so neither the rows' order nor their sharding
    matters. If too few are distinct, the rest are zeros.
    """
    values = rows.detach() - measure.mean(rows).detach()
    pattern = torch.arange(1, rows.shape[-1] + 1, dtype=rows.dtype, device=rows.device).sin()
    projected = (values * pattern).sum(-1, keepdim=True)
    spread = measure.mean(projected.square()).detach().sqrt().clamp_min(1e-100)
    priority = (20 * projected / spread).remainder(1).where(measure.share > 0, -1)
    best = _first_distinct(torch.cat([priority, rows], -1), count)
    if measure.shards.size > 1:
        best = _first_distinct(measure.shards.gather(best), count)
    return best[..., 1:] * (best[..., :1] >= 0)


def _first_distinct(keyed: Tensor, count: int) -> Tensor:
    """The `count` rows of largest key (column 0). Repeats and padding get the key -1."""
    keyed = nn.functional.pad(keyed, (0, 0, 0, max(0, count - keyed.shape[1])), value=-1)
    keys, order = keyed[..., 0].detach().sort(descending=True)
    repeats = nn.functional.pad(keys[:, :-1] - keys[:, 1:] < 1e-12, (1, 0))
    keys, best = keys.masked_fill(repeats, -1).topk(count)
    rows = keyed[..., 1:].take_along_dim(order.gather(1, best)[..., None], 1)
    return torch.cat([keys[..., None], rows], -1)
