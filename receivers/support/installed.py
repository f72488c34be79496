"""Finds which Sionna is installed, without importing it."""

import re
import sys
from functools import cache
from importlib import metadata


@cache
def sionna_version() -> str | None:
    """Return the version of `sionna` or `sionna-no-rt`, or None if neither is installed."""
    for name in ("sionna", "sionna-no-rt"):
        try:
            return metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return None


def sionna_major() -> int | None:
    """Return 2 for Torch, 1 for TensorFlow with Keras 3, 0 for TensorFlow with Keras 2."""
    version = sionna_version()
    return None if version is None else int(version.split(".")[0])


@cache
def sionna_release() -> tuple[int, ...]:
    """Return the major and the minor version, or nothing without Sionna."""
    return tuple(map(int, re.findall(r"\d+", sionna_version() or "")[:2]))


def global_precision() -> str:
    """Return Sionna's `config.precision`, if the program uses a Sionna that has one."""
    config = getattr(sys.modules.get("sionna.phy"), "config", None)
    return str(getattr(config, "precision", "single"))


def part_name(block: object, kind: type) -> str:
    """Name the attribute in which one of Sionna's blocks keeps a part of this kind."""
    parts = {**vars(block), **dict(getattr(block, "named_children", dict)())}
    for name, part in parts.items():
        if isinstance(part, kind):
            return name
    raise ValueError(f"this Sionna's {type(block).__name__} has no {kind.__name__}")


def wrong_framework(extra: str) -> ImportError:
    """Return the error for importing the blocks of the `torch` or `keras` extra without it."""
    needs, other = {
        "torch": ("Torch and Sionna 2", "pjadmm.receivers.keras"),
        "keras": ("TensorFlow and Sionna 1.2 or 0.19", "pjadmm.receivers"),
    }[extra]
    return ImportError(
        f"These blocks need {needs}; this environment has Sionna {sionna_version()}. "
        f"Install pjadmm[{extra}] (`pip install '.[{extra}]'` in a checkout) in an environment "
        f"of its own, or import the blocks from {other}."
    )
