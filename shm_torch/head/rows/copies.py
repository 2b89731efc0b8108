"""Tell copies of rows, as oversampling makes them, from rows that repeat by nature.

A copy on the other side of a fold rewards a gate for memorising. Where new rows will repeat the old
ones too, as on a few discrete columns, that reward is honest, and the rows are left alone.
"""

import math

import torch
from torch import Tensor

from ..statistics import first_rows

BLOCK_ENTRIES = 2**20
MIXER = 0x2545F4914F6CDD1D  # an odd constant whose bits look random
PROBED_COLUMNS = 128
SELDOM = 20  # for one row in this many


def find_copies(x: Tensor, labels: Tensor) -> Tensor | None:
    """For each row of x (N, m) the first row that it is a copy of, or None if none is a copy.

    `labels` are indices (N,) or indicators (N, K). Equal rows with unequal labels are no copies.
    """
    _, group, sizes = fingerprints(x).unique(return_inverse=True, return_counts=True)
    if len(sizes) == len(x):
        return None
    rows, first = torch.arange(len(x), device=x.device), first_rows(group)
    classes = labels.long() if labels.ndim == 1 else torch.zeros_like(rows)
    if not (_mostly_new(sizes[group] == 1, classes) or _improbable(x[first].nan_to_num(math.pi))):
        return None
    disagrees = (labels != labels[first[group]]).reshape(len(x), -1).any(1)
    mixed = torch.zeros_like(sizes).index_add(0, group, disagrees.long()) > 0
    original = first[group].where(~mixed[group], rows)
    return None if torch.equal(original, rows) else original


def fingerprints(x: Tensor) -> Tensor:
    """A 64-bit hash of each row. Integer arithmetic gives equal rows exactly equal hashes."""
    salt = (2 * torch.arange(x.shape[1], device=x.device) + 1) * MIXER
    hashes = []
    for block in x.split(max(1, BLOCK_ENTRIES // max(1, x.shape[1]))):
        # All gaps get one pattern of bits, as do 0.0 and -0.0.
        bits = (block.double().nan_to_num(math.pi) + 0.0).contiguous().view(torch.int64)
        bits = (bits ^ (bits >> 31)) * salt + salt
        hashes.append((bits ^ (bits >> 29)).mul_(MIXER).sum(1))
    return torch.cat(hashes)


def _mostly_new(single: Tensor, classes: Tensor) -> bool:
    """Whether most rows of some common class occur once, as new rows of it then will."""
    ones = torch.ones_like(classes)
    counts = ones.new_zeros(int(classes.max()) + 1).index_add(0, classes, ones)
    singles = torch.zeros_like(counts).index_add(0, classes, single.long())
    return bool(((2 * singles >= counts) & (4 * counts >= counts.max())).any())


def _improbable(distinct: Tensor) -> bool:
    """Whether the columns' values combine in so many ways that chance would seldom repeat a row."""
    ordered = distinct[:, :: max(1, distinct.shape[1] // PROBED_COLUMNS)].mT.double().sort().values
    ordered = ordered.contiguous()
    ties = torch.searchsorted(ordered, ordered, right=True) - torch.searchsorted(ordered, ordered)
    entropy = (len(distinct) / ties).log().mean(1).sum()
    return float(entropy) > math.log(SELDOM * len(distinct))
