"""Compute in a forked process without hanging.

GNU OpenMP's threads do not survive a fork, but its record of them does, so a child's first parallel
loop waits for ever. A loop on one thread asks for none of them.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import torch
from threadpoolctl import ThreadpoolController

IMPORTED_BY = os.getpid()
FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, among the flags of a Linux process


@contextmanager
def one_thread_if_forked() -> Iterator[None]:
    """Also a decorator. It covers base models that use OpenMP's default number of threads."""
    pools = _inherited_pools(os.getpid())
    if pools is None:
        yield
        return
    threads = torch.get_num_threads()
    with pools.limit(limits=1):
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)


@cache
def _inherited_pools(process: int) -> ThreadpoolController | None:
    forked = process != IMPORTED_BY
    with suppress(OSError):  # Linux also knows of a fork that came before this import
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
        forked |= bool(int(flags) & FORKED_WITHOUT_EXEC)
    return ThreadpoolController().select(user_api="openmp") if forked else None
