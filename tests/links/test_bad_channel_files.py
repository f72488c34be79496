"""Channel files that are damaged, too large, or not all in themselves."""

import io
import struct
import tracemalloc
import zipfile
import zlib
from types import SimpleNamespace

import h5py
import numpy as np
import psutil
import pytest
from numpy.lib import format as npy
from scipy import sparse
from scipy.io import savemat

from pjadmm.links.channel_file import load_channels
from pjadmm.links.config import LinkConfig

H = np.random.default_rng(1).normal(size=(500, 4, 2)).round(1).astype(np.complex64)
HUGE = 10**10, 4, 2


def read(path, **keys):
    keys |= {"num_bs_antennas": 4, "num_users": 2, "channel": "file", "channel_file": str(path)}
    return load_channels(LinkConfig(**keys))[:, 0, :, :, 0, 0, 0]


def refused(path, cause, **keys):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{path.name} .*{cause}"):
            read(path, **keys)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def hdf5(file):
    with h5py.File(file, "w") as opened:
        opened.create_dataset("h", data=H, compression="gzip")


WRITERS = {
    "npy": lambda file: np.save(file, H),
    "npz": lambda file: np.savez_compressed(file, h=H),
    "mat": lambda file: savemat(file, {"c": {"h": H}}),
    "packed.mat": lambda file: savemat(file, {"c": {"h": H}}, do_compression=True),
    "h5": hdf5,
}


def written(kind):
    WRITERS[kind](file := io.BytesIO())
    return bytearray(file.getvalue())


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_cut_short_or_overwritten_is_refused_by_name(tmp_path, kind):
    path, whole = tmp_path / f"h.{kind}", written(kind)
    path.write_bytes(whole)
    np.testing.assert_array_equal(read(path), H)
    path.write_bytes(whole[: len(whole) // 2])
    refused(path, "damaged or cut short")
    middle = len(whole) - 400
    path.write_bytes(whole[:middle] + b"\xff" * 40 + whole[middle + 40 :])
    refused(path, "(damaged|NaN)")


def npy_header(shape):
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": "<c8", "fortran_order": False, "shape": shape})
    return header.getvalue()


def test_a_declared_size_is_checked_first_in_numpys_and_hdf5_files(tmp_path):
    (tmp_path / "h.npy").write_bytes(npy_header(HUGE))
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive:
        archive.writestr("h.npy", npy_header(HUGE))
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("h", HUGE, "c8", chunks=(1000, 4, 2))[0] = 1
        file.create_dataset("empty", H.shape, "c8")
    for name in ("h.npy", "h.npz", "h.h5"):
        refused(tmp_path / name, "declares 596 GiB")
    refused(tmp_path / "h.h5", "no data were written", channel_variable="empty")


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("value", [H, np.array([[H, H]], object)[:, :, :1], {"h": H}], ids=type)
def test_a_declared_size_is_checked_first_within_a_matlab_struct(tmp_path, packed, value):
    savemat(file := io.BytesIO(), {"c": {"inner": value}})
    raw = bytearray(file.getvalue())
    inner = raw.index(struct.pack("<II", 6, 8), 150)  # the flags of the second matrix
    raw[inner + 24 : inner + 32] = struct.pack("<II", 50_000, 50_000)
    if packed:
        body = zlib.compress(raw[128:])
        raw[128:] = struct.pack("<II", 15, len(body)) + body
    (tmp_path / "h.mat").write_bytes(raw)
    refused(tmp_path / "h.mat", r"declares \d+ entries")


def test_other_variables_of_a_matlab_file_do_no_harm(tmp_path):
    others = {"note": "text", "none": [], "s": sparse.eye(10**4, format="csc"), "flag": True}
    cells = np.array([["a", np.arange(3)]], object)
    savemat(tmp_path / "h.mat", {**others, "cells": cells, "h": H}, do_compression=True)
    np.testing.assert_array_equal(read(tmp_path / "h.mat"), H)


def test_only_a_npy_file_may_outgrow_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=H.nbytes))
    for kind in ("npy", "npz", "h5"):
        (tmp_path / kind).write_bytes(written(kind))
    np.testing.assert_array_equal(read(tmp_path / "npy"), H)
    for kind in ("npz", "h5"):
        refused(tmp_path / kind, "over half of this machine's")


@pytest.mark.parametrize("name", ["raw", "virtual", "h", "group/h"])
def test_no_data_are_taken_from_another_file(tmp_path, name):
    (tmp_path / "other.bin").write_bytes(H.tobytes())
    hdf5(other := str(tmp_path / "other.h5"))
    layout = h5py.VirtualLayout(H.shape, "c8")
    layout[:] = h5py.VirtualSource(other, "h", H.shape)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("raw", H.shape, "c8", external=str(tmp_path / "other.bin"))
        file.create_virtual_dataset("virtual", layout)
        file["h"] = h5py.ExternalLink(other, "h")
        file["group"] = h5py.ExternalLink(other, "/")
        file["own"] = H
    refused(tmp_path / "h.h5", "in another file", channel_variable=name)
    np.testing.assert_array_equal(read(tmp_path / "h.h5", channel_variable="own"), H)


def test_a_folder_is_no_channel_file(tmp_path):
    refused(tmp_path, "not a regular file")
