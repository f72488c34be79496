"""Records the software and hardware behind a result."""

import inspect
import os
import platform
from contextlib import suppress
from importlib import import_module, metadata
from pathlib import Path

import psutil

from ...links.framework import framework
from ...receivers.support.installed import sionna_version
from ..rows import Row


def _tr38901() -> str:
    """Return the version of the channel models' tables. Before Sionna 2.1 there was no choice."""
    model = import_module("sionna.phy.channel.tr38901").UMi
    choice = inspect.signature(model.__init__).parameters.get("spec_version")
    return "16.1" if choice is None else str(choice.default)


def versions() -> dict[str, str | None]:
    fw = framework()
    return {
        "python": platform.python_version(),
        "sionna": sionna_version(),
        "tr38901": _tr38901(),
        fw.name: str(fw.lib.__version__),
        **{name: metadata.version(name) for name in ("pjadmm", "numba", "numpy")},
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def usable_cores() -> list[int]:
    """List the cores that this process may run on."""
    limited = hasattr(os, "sched_getaffinity")
    return sorted(os.sched_getaffinity(0)) if limited else list(range(os.cpu_count() or 1))


def free_memory() -> int:
    """Return the free bytes, within the limits of a container or a batch job on Linux."""
    free = int(psutil.virtual_memory().available)
    root = Path("/sys/fs/cgroup")
    with suppress(OSError):
        own = root / Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip()
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                free = min(free, int((group / "memory.max").read_text()))
    return free


def hardware(device: str) -> Row:
    return {
        "device": device,
        "gpu": None if device == "cpu" else framework().device_name(device),
        "cpu": _processor(),
        "cores": os.cpu_count(),
        "threads": framework().threads(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30, 1),
        "system": f"{platform.system()} {platform.machine()}",
    }
