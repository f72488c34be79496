"""Defines a kernel's one argument: a C structure, declared like a dataclass and packed by name."""

import ctypes
import inspect
from typing import ClassVar, Self, TypeVar

import numpy as np

from ..support.arrays import Array
from .arrays import address

Address = int  # of an array's first entry; 0 for none
Field = Array | float | None  # what `Job.pack` takes

_C_TYPES: dict[type, type] = {int: ctypes.c_int64, float: ctypes.c_double, bool: ctypes.c_bool}
_NUMBERS = (int, float, np.generic)

# The int64 words at `Job.shared`
NEXT_WORKSPACE = 0
NEXT_PIECE = 1  # of the work
FINISHED_PIECES = 2
REPORTS = 3  # the first of one word for each workspace


class Job(ctypes.Structure):
    """Subclass it under `@structure`. `threads.run` sets the two fields that all jobs have."""

    scratch: Address  # one workspace for each thread
    shared: Address  # the words through which the threads agree

    _names: ClassVar[frozenset[str]]

    def pack(self, **fields: Field) -> Self:
        """Set fields. An array stands for its address, and lives as long as this job."""
        if not self._names.issuperset(fields):
            raise TypeError(f"a job has no field {min(fields.keys() - self._names)!r}")
        held = vars(self).setdefault("_held", {})
        for name, value in fields.items():
            if isinstance(value, _NUMBERS):
                setattr(self, name, value)
            else:
                held[name] = value
                setattr(self, name, 0 if value is None else address(value))
        return self

    def copy(self) -> Self:
        """Copy it for one run. It holds this job, and so the arrays that both point to."""
        twin = type(self).from_buffer_copy(self)
        vars(twin)["_original"] = self
        return twin


Kind = TypeVar("Kind", bound=type[Job])


def structure(kind: Kind) -> Kind:
    """Make a job's annotations, each `int`, `float` or `bool`, its fields."""
    declared = {"scratch": Address, "shared": Address} | inspect.get_annotations(kind)
    kind._fields_ = [(name, _C_TYPES[annotation]) for name, annotation in declared.items()]
    kind._names = frozenset(declared)
    return kind


class Places:
    """Hands out the places of a workspace or a table, one after another."""

    def __init__(self, start: int = 0) -> None:
        self.end = start

    def take(self, size: int = 1) -> int:
        self.end += size
        return self.end - size
