"""Finds how much a MATLAB file of version 5 to 7 declares, since SciPy allocates that unchecked.

Such a file is a run of elements, each with a tag that gives its type and bytes. A matrix holds
further elements, and a compressed element holds one matrix.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO

_HEADER = 128
_MATRIX = 14
_COMPRESSED = 15
_SPARSE = 5  # a class of matrix, whose shape says nothing of its bytes
_OPAQUE = 17  # another, which has its name in place of a shape
_MOST_AXES = 32
_DEEPEST = 32  # structs and cells within each other
_PIECE = 2**20

Read = Callable[[int], bytes]


class _Inflating:
    """Reads a compressed element piece by piece."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._inflater = zlib.decompressobj()

    def read(self, size: int) -> bytes:
        data = b""
        while len(data) < size and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(2**16)
            more = self._inflater.decompress(packed, size - len(data))
            if not packed and not more:
                break
            data += more
        return data


def _skip(read: Read, size: int) -> None:
    for start in range(0, size, _PIECE):
        wanted = min(_PIECE, size - start)
        if len(read(wanted)) < wanted:
            raise EOFError("it ends within an array")


def _element(read: Read, order: str, depth: int) -> Iterator[int]:
    """Yield the bytes of each of its parts before reading them."""
    kind, size = struct.unpack(order + "II", read(8))
    if kind >> 16:  # its data lie within its tag
        yield 8
    elif kind == _MATRIX and size:
        yield from _matrix(read, order, size, depth + 1)
    else:
        padded = size + -size % 8
        yield 8 + padded
        _skip(read, padded)


def _matrix(read: Read, order: str, size: int, depth: int) -> Iterator[int]:
    if depth > _DEEPEST:
        raise ValueError(f"it nests more than {_DEEPEST} structs or cells")

    # Its class and its shape. Any array takes at least a byte for each entry.
    flags, kind, length = struct.unpack(order + "8xI4xII", read(24))
    if kind >> 16:  # at most four bytes, which lie within the tag
        raw = struct.pack(order + "I", length)
        padded = 0
    else:
        padded = length + -length % 8
        raw = read(min(padded, 4 * _MOST_AXES))[:length]
        if len(raw) < length:
            raise ValueError("an array's shape is cut short, or has too many axes")
    if flags & 0xFF not in (_SPARSE, _OPAQUE):
        entries = math.prod(struct.unpack(f"{order}{len(raw) // 4}I", raw))
        if entries > max(size, _PIECE):
            raise ValueError(f"an array declares {entries} entries, but has {size} bytes")
    yield 32 + padded

    left = size - 24 - padded
    while left >= 8:
        for part in _element(read, order, depth):
            left -= part
            yield part


def declared_bytes(file: BinaryIO) -> Iterator[int]:
    """Yield the bytes of each part of each variable, before that part is read."""
    order = "<" if file.read(_HEADER)[-2:] == b"IM" else ">"
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(order + "II", tag)
        end = file.tell() + size
        if kind == _COMPRESSED:
            yield from _element(_Inflating(file).read, order, 0)
        else:
            yield from _matrix(file.read, order, size, 1)
        file.seek(end)
