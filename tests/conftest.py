"""Each environment collects the tests of the Sionna that it has."""

import os

import pytest

from pjadmm.receivers.generation import sionna_major

if sionna_major() == 2:
    import torch

    collect_ignore = ["keras"]
    if not torch.cuda.is_available():
        os.environ.setdefault("TRITON_INTERPRET", "1")
else:
    collect_ignore = ["receivers", "links", "scenarios", "project"]


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
