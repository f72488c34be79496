"""Channels as MATLAB, QuaDRiGa, DeepMIMO and NumPy write them."""

import h5py
import numpy as np
import pytest
from problems import gaussian
from scipy.io import savemat

from pjadmm.links.channel_file import load_channels
from pjadmm.links.config import LinkConfig

H = gaussian(np.random.default_rng(0), 5, 4, 3, 12)  # draws, antennas, users, subcarriers
SIZES = {"num_bs_antennas": 4, "num_users": 3, "num_subcarriers": 12, "channel": "file"}


def read(path, **keys):
    return load_channels(LinkConfig(**SIZES, channel_file=str(path), **keys))[:, 0, :, :, 0, 0]


def hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def matlab_73(path, arrays):
    """HDF5 behind a header, with the axes reversed and complex numbers as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, h in arrays.items():
            file[name] = np.rec.fromarrays([h.T.real, h.T.imag], names="real,imag")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def npz(path, arrays):
    with open(path, "wb") as file:
        np.savez(file, **arrays)


def mat(path, arrays):
    savemat(path, arrays, appendmat=False)


@pytest.mark.parametrize("save", [hdf5, matlab_73, npz, mat])
def test_every_format_and_order(tmp_path, save):
    path = tmp_path / "channel"
    for h in (H, np.moveaxis(H, 0, -1)):
        save(path, {"coeff": h})
        np.testing.assert_array_equal(read(path), H)
    save(path, {"a": H.transpose(2, 0, 3, 1), "b": H})
    with pytest.raises(ValueError, match=r"set channel_variable to one of \['a', 'b'\]"):
        read(path)
    with pytest.raises(ValueError, match='channel_axes = "user draw subcarrier antenna" would fit'):
        read(path, channel_variable="a")
    axes = "Users, draws, subcarriers, antennas"
    np.testing.assert_array_equal(read(path, channel_variable="a", channel_axes=axes), H)
    with pytest.raises(ValueError, match="does not fit channel_axes"):
        read(path, channel_variable="b", channel_axes=axes)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(ValueError, match="channel_file"):
        read(path, channel_variable="b")


@pytest.mark.parametrize("save", [hdf5, npz, mat])
@pytest.mark.parametrize("axis", [0, -1])
def test_an_axis_of_real_and_imaginary_parts(tmp_path, save, axis):
    save(tmp_path / "h", {"h": np.stack([H.real, H.imag], axis)})
    np.testing.assert_array_equal(read(tmp_path / "h"), H)


def test_a_field_of_a_struct_and_a_single_draw(tmp_path):
    mat(tmp_path / "h", {"c": {"coeff": H[0], "delay": np.ones(3)}})
    got = read(
        tmp_path / "h", channel_variable="c/coeff", channel_axes="antenna user subcarrier draw"
    )
    np.testing.assert_array_equal(got, H[:1])


def test_an_ambiguous_shape_names_its_readings_but_numpys_order_stands(tmp_path):
    square, sizes = H[:3, :3, :, 0], {**SIZES, "num_bs_antennas": 3}
    mat(tmp_path / "a", {"h": square})
    npz(tmp_path / "b", {"h": square})
    with pytest.raises(ValueError, match='"draw antenna user" or "antenna user draw"'):
        load_channels(LinkConfig(**sizes, channel_file=str(tmp_path / "a")))
    got = load_channels(LinkConfig(**sizes, channel_file=str(tmp_path / "b")))
    np.testing.assert_array_equal(got.squeeze(), square)
