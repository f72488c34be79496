"""Measures the time and memory of calls in turns, so that a drifting machine affects all alike."""

import ctypes
import gc
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TypeVar

import numpy as np
import psutil

from ...links.framework import framework
from ..running.contention import LoadMeter

Call = Callable[[], object]
Key = TypeVar("Key")


def in_turns(
    calls: Mapping[Key, Call],
    device: str | None,
    rounds: int,
    seconds: float,
    meter: LoadMeter | None = None,
) -> dict[Key, np.ndarray]:
    """Return the seconds of each call, after a warm-up.

    In a round, each is repeated for about `seconds`.
    """
    wait: Callable[..., None] = (
        framework().wait if device else lambda _: None
    )  # without links, on a CPU
    samples: dict[Key, list[float]] = {name: [] for name in calls}
    for call in calls.values():
        call()
    with meter or nullcontext():
        for name, call in list(calls.items()) * rounds:
            wait(device)
            now = time.perf_counter()
            end = now + seconds
            while now <= end:
                start = time.perf_counter()
                call()
                wait(device)
                now = time.perf_counter()
                samples[name].append(now - start)
    return {name: np.array(values) for name, values in samples.items()}


def medians(
    calls: Mapping[Key, Call],
    device: str | None,
    rounds: int,
    seconds: float,
    meter: LoadMeter | None = None,
) -> dict[Key, float]:
    took = in_turns(calls, device, rounds, seconds, meter)
    return {name: float(np.median(samples)) for name, samples in took.items()}


def _resident_peak(call: Call) -> int:
    """Measure the process's growth, by Linux's high-water mark or else by sampling."""
    process = psutil.Process()
    done = threading.Event()
    gc.collect()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed pages unseen
    before = peak = process.memory_info().rss
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
        call()
        status = Path("/proc/self/status").read_text()
        return max(1024 * int(status.partition("VmHWM:")[2].split()[0]) - before, 0)

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.0005):
            peak = max(peak, process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        kept = call()
        peak = max(peak, process.memory_info().rss)
        del kept
    finally:
        done.set()
        watcher.join()
    return int(peak - before)


def peak_bytes(call: Call, device: str) -> int:
    """Return the memory that a call takes beyond its inputs, its outputs included."""
    fw = framework()
    if device == "cpu":
        return _resident_peak(call)
    if fw.name == "torch":
        fw.lib.cuda.reset_peak_memory_stats(device)
        before = fw.lib.cuda.memory_allocated(device)
        call()
        return int(fw.lib.cuda.max_memory_allocated(device) - before)
    name = f"GPU:{device[5:]}"
    config = fw.lib.config.experimental
    config.reset_memory_stats(name)
    before = config.get_memory_info(name)["current"]
    call()
    return int(config.get_memory_info(name)["peak"] - before)
