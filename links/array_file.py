"""Reads one array from a NumPy, MATLAB or HDF5 file: only from that file, and only if it fits."""

import math
import os
import stat
import zipfile
from collections.abc import Collection, Iterator
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np
import psutil
from numpy.lib import format as npy

from .matlab_sizes import declared_bytes

if TYPE_CHECKING:
    import h5py

_WANTED = "must be a whole .npy, .npz, .mat or HDF5 file of numbers"
_GIB = 2**30
_SMALL = 2**26  # bytes that fit any machine
_MOST_INFLATED = 200  # an array's bytes over its file's, if it has more than a GiB


class UnusableFile(Exception):
    """Reports a file that cannot be used.

    Its text says what is wrong, and follows the file's name.
    """


class Stored(NamedTuple):
    array: np.ndarray
    is_numpy: bool


def _check_size(path: str, declared: int, loaded: bool = True) -> None:
    """Check the size before so many bytes are `loaded`, or else mapped."""
    found = os.stat(path)
    on_disk = min(found.st_size, 512 * getattr(found, "st_blocks", 0) or found.st_size)
    said = f"declares {declared / _GIB:.3g} GiB of data"
    if declared > max(_GIB, _MOST_INFLATED * on_disk):
        raise UnusableFile(
            f"{said} in a file of {on_disk} bytes; above 1 GiB, an array may take at most "
            f"{_MOST_INFLATED} times its file's size"
        )
    memory = psutil.virtual_memory().total
    if loaded and declared > memory / 2:
        raise UnusableFile(
            f"{said}, which is over half of this machine's {memory / _GIB:.3g} GiB; keep fewer "
            "draws, or save them as .npy, which is read as it is needed"
        )


def _choose(names: Collection[str], wanted: str | None) -> str:
    if wanted is None and len(names) == 1:
        return next(iter(names))
    if (wanted or "h") in names:
        return wanted or "h"
    problem = f"has no array {wanted!r}" if wanted else "must hold one array, or one named 'h'"
    raise UnusableFile(f"{problem}; set channel_variable to one of {sorted(names)}")


def _elsewhere(name: str) -> UnusableFile:
    return UnusableFile(
        f"keeps the data of {name!r} in another file; save the numbers in the file itself"
    )


def _dataset(file: "h5py.File", wanted: str | None) -> "h5py.Dataset":
    """Return the chosen dataset, if its numbers lie in the file.

    No link to another file is followed.
    """
    import h5py

    names: list[str] = []
    file.visit(names.append)
    names = [n for n in names if isinstance(file[n], h5py.Dataset) and not n.startswith("#")]

    links: list[bytes] = []
    file.id.links.visit(links.append)
    for link in links:
        name = link.decode(errors="replace")
        on_the_way = f"{wanted or 'h'}/".startswith(f"{name}/") or not names
        if on_the_way and file.id.links.get_info(link).type == h5py.h5l.TYPE_EXTERNAL:
            raise _elsewhere(name)

    name = _choose(names, wanted)
    if file[name].external or file[name].is_virtual:
        raise _elsewhere(name)
    return file[name]


def _from_hdf5(path: str, wanted: str | None, from_matlab: bool) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        dataset = _dataset(file, wanted)
        if dataset.dtype.hasobject or not dataset.size:
            raise UnusableFile(
                f"must hold complex numbers, got {dataset.dtype} of shape {dataset.shape}"
            )
        entries = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
        _check_size(path, entries * dataset.dtype.itemsize)
        if not dataset.id.get_storage_size():
            raise UnusableFile(
                f"declares the shape {list(dataset.shape)}, but no data were written"
            )
        data = np.asarray(dataset)
    if data.dtype.names and len(data.dtype.names) == 2:
        real, imag = sorted(data.dtype.names, key=lambda name: not name.lower().startswith("r"))
        data = data[real] + 1j * data[imag]
    return data.T if from_matlab else data  # the axes in the order that MATLAB shows


def _fields(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    """Return the arrays of numbers in a MATLAB variable, through structs and cells of one entry."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "fiuc":
        yield name, value
    elif value.size == 1 and value.dtype.names:
        for field in value.dtype.names:
            yield from _fields(f"{name}/{field}", value[field].flat[0])
    elif value.size == 1:
        yield from _fields(name, value.flat[0])


def _from_matlab(path: str, wanted: str | None) -> np.ndarray:
    from scipy.io import loadmat

    with open(path, "rb") as file:
        total = 0
        for part in declared_bytes(file):
            total += part
            if total > _SMALL:
                _check_size(path, total)
    found = dict(pair for item in loadmat(path).items() for pair in _fields(*item))
    return found[_choose(found, wanted)]


def _npy_bytes(file: IO[bytes]) -> int:
    """Return what the header of a .npy declares."""
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    if dtype.hasobject:
        raise UnusableFile("holds Python objects; pickles and object arrays are not loaded")
    return math.prod(shape) * dtype.itemsize


def _from_npz(path: str, wanted: str | None) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        member = members[_choose(members, wanted)]
        _check_size(path, member.file_size)
        with archive.open(member) as file:
            _check_size(path, _npy_bytes(file))
            file.seek(0)
            return npy.read_array(file, allow_pickle=False)


def _from_npy(path: str) -> np.ndarray:
    with open(path, "rb") as file:
        _check_size(path, _npy_bytes(file), loaded=False)
    return npy.open_memmap(path, "r")


def read_array(path: str, wanted: str | None) -> Stored:
    """Read an array from a file.

    The content tells the format, not the name. `wanted` names one of several arrays.
    """
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise UnusableFile("is not a regular file")
    with open(path, "rb") as file:
        head = file.read(520)
    try:
        if b"\x89HDF" in (head[:4], head[512:516]):
            return Stored(_from_hdf5(path, wanted, head.startswith(b"MATLAB")), is_numpy=False)
        if head.startswith(b"MATLAB"):
            return Stored(_from_matlab(path, wanted), is_numpy=False)
        if head.startswith(b"PK"):
            return Stored(_from_npz(path, wanted), is_numpy=True)
        if head.startswith(npy.MAGIC_PREFIX):
            return Stored(_from_npy(path), is_numpy=True)
    except (UnusableFile, MemoryError):
        raise
    except Exception as error:  # each library has many kinds for a damaged file
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise UnusableFile(f"is damaged or cut short ({cause}); it {_WANTED}") from None
    raise UnusableFile(f"{_WANTED}; pickles and object arrays are not loaded")
