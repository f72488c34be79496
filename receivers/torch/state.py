"""Records a block's values, and tells within microseconds whether any may have changed."""

import zlib
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from operator import attrgetter, call, is_
from types import CodeType, FunctionType
from typing import NamedTuple
from weakref import ref

import numpy as np
from torch import Tensor

# Torch does not count a change that is made through `.data` or NumPy. So on a CPU, complex tensors
# and those up to this size are compared by value. Larger ones are Sionna's tables of indices.
_COMPARED_BYTES = 16384
_COUNTERS = attrgetter("_version", "requires_grad")


class _Digest(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]
    checksum: int


def _digest(x: Tensor | np.ndarray) -> _Digest:
    values = np.ascontiguousarray(x.numpy(force=True) if isinstance(x, Tensor) else x)
    return _Digest(values.dtype, values.shape, zlib.crc32(values.reshape(-1).view(np.uint8).data))


def _ids(values: Iterable[object]) -> list[int]:
    return list(map(id, values))


class State:
    """Holds the values of a block and of its parts, but not the block itself.

    Attributes:
        values: by an attribute's path, something that compares equal as long as its value does.
        has_gradient: whether any tensor requires a gradient.
    """

    def __init__(self, block: object | None) -> None:
        self.values: dict[str, Hashable] = {}
        self.has_gradient = False
        # An attribute may refer back to the block, so its own are looked up anew on each call.
        self._block_dict = id(getattr(block, "__dict__", None))
        self._block_type = type(block)
        self._own_names: list[str] = []
        self._own_absent: set[str] = set()

        self._getters: list[Callable[[str], object]] = []  # with `_names`, of all other attributes
        self._names: list[str] = []
        self._found: list[object] = []
        self._tensors: list[Tensor] = []
        self._readers: list[Callable[[], object]] = []
        self._watched: set[tuple[int, str]] = set()
        self._alive: list[object] = []  # or else a new object could get the `id` of an old one
        self._readings: list[object] = []

    def watch(self, names: Mapping[str, object], name: str) -> None:
        """Notice when this attribute is set or deleted."""
        value = names[name]
        if id(names) != self._block_dict:
            self._getters.append(names.get)
            self._names.append(name)
            self._found.append(value)
            return
        self._own_names.append(name)
        if isinstance(value, FunctionType):  # which may hold the block
            self._readers.append(partial(lambda held: held() is None, ref(value)))
        else:
            self._alive.append(value)

    def watch_size(self, names: Mapping[str, object] | Mapping[int, object], of: object) -> None:
        """Notice when a class gets another method, or a part a hook."""
        if (id(of), "size") not in self._watched:
            self._watched.add((id(of), "size"))
            self._readers.append(names.__len__)

    def watch_for_new(self, part: object, names: set[str]) -> None:
        """Notice when a part gets an attribute of one of these names, or another class."""
        absent = names.difference(vars(part))
        if id(vars(part)) == self._block_dict:
            self._own_absent = absent
        else:
            self._readers.append(partial(vars(part).keys().isdisjoint, absent))
            self._readers.append(partial(type, part))

    def keep(self, path: str, value: object) -> None:
        """Record a value, and notice when it is changed in place."""
        if isinstance(value, Tensor | np.ndarray):
            self._watch_values(value)
        self.values[path] = self._comparable(value)

    def _comparable(self, value: object) -> Hashable:
        if isinstance(value, Tensor):
            self.has_gradient |= value.requires_grad
            if value.is_inference():  # Torch does not count its changes
                self._readers.append(partial(_digest, value))
            else:
                self._tensors.append(value)
        if isinstance(value, Tensor | np.ndarray):
            return _digest(value)
        if isinstance(value, list | tuple):
            self._readers.append(partial(_ids, value))
            self._alive.append(tuple(value))
            return tuple(map(self._comparable, value))
        is_plain = isinstance(value, str | int | float | np.number | type | CodeType | None)
        return value if is_plain else type(value)

    def _watch_values(self, x: Tensor | np.ndarray) -> None:
        is_compared = x.nbytes <= _COMPARED_BYTES or (isinstance(x, Tensor) and x.is_complex())
        if isinstance(x, Tensor) and x.is_cpu and is_compared:
            self._readers.append(x.data_ptr)
            is_plain = not (x.is_conj() or x.is_neg())
            self._readers.append(x.detach().numpy().tobytes if is_plain else partial(_digest, x))
        elif isinstance(x, np.ndarray) and is_compared:
            self._readers.append(x.tobytes)

    def _read(self, block: object | None) -> list[object]:
        own = getattr(block, "__dict__", {})
        return [
            type(block) is self._block_type,
            own.keys().isdisjoint(self._own_absent),
            _ids(map(own.get, self._own_names)),
            all(map(is_, map(call, self._getters, self._names), self._found)),
            list(map(_COUNTERS, self._tensors)),
            list(map(call, self._readers)),
        ]

    def complete(self, block: object | None) -> None:
        """Take the readings with which `is_current` compares."""
        self._readings = self._read(block)

    def is_current(self, block: object | None) -> bool:
        """Return whether nothing was touched. If something was, its value may still be the same."""
        return self._read(block) == self._readings

    def first_change(self, earlier: Mapping[str, Hashable]) -> str | None:
        """Name an attribute whose value differs from that in the `values` of an earlier state."""
        paths = (*earlier, *self.values)
        changed = (x for x in paths if earlier.get(x, ...) != self.values.get(x, ...))
        return next((path.partition(":")[0] for path in changed), None)
