"""Timing on a machine whose speed drifts, and peak memory."""

import ctypes
import gc
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

Call = Callable[[], Any]


def best_time(call: Call, seconds: float) -> tuple[float, Any]:
    """The best time of as many calls as it takes to fill `seconds`, and the result."""
    times: list[float] = []
    while not times or sum(times) < seconds:
        start = time.perf_counter()
        result = call()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times), result


def race(ours: Call, theirs: Call, seconds: float = 6) -> tuple[float, float, Any, Any]:
    """Each side's best time and its result. They take turns, so that both meet the same load."""
    end, our_times, their_times = time.perf_counter() + seconds, [best_time(ours, 0.5)[0]], []
    while len(their_times) < 2 or time.perf_counter() < end:
        their_time, their_result = best_time(theirs, 0.5)
        our_time, our_result = best_time(ours, 0.5)
        our_times.append(our_time)
        their_times.append(their_time)
    return min(our_times), min(their_times), our_result, their_result


def peak_growth(call: Call) -> float:
    """How far `call` takes the process's memory above where it is now, in GB. Needs Linux."""

    def kilobytes(field: str) -> int:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith(field))

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or memory freed earlier would serve the call unseen
    Path("/proc/self/clear_refs").write_text("5")  # forgets earlier peaks
    before = kilobytes("VmRSS")
    call()
    return (kilobytes("VmHWM") - before) * 1024 / 1e9
