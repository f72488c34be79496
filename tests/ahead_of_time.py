"""A program that compiles the Triton kernels after the detector's, as a GPU would get them.

It takes the architecture, the antennas, the users and the precision, and prints a row for each.
"""

import json
import sys
from unittest.mock import patch

import numpy as np
import torch

from pjadmm.links import Uplink
from pjadmm.receivers import LDPC5GDecoder
from pjadmm.receivers.detection.gpu import demapper
from pjadmm.receivers.interfaces import Observation
from pjadmm.receivers.ldpc.code import Code, Iterations
from pjadmm.receivers.plan import Demapping
from pjadmm.receivers.torch import dispatch
from pjadmm.receivers.torch.gpu.rounds import GpuStages
from pjadmm.scenarios.studies.profiling.resources import compiling, usage

capability, antennas, users = map(int, sys.argv[1:4])
keys = {"channel": "rayleigh", "num_bs_antennas": antennas, "num_users": users, "csi": "ls"}
keys |= {"precision": sys.argv[4], "interpolation": "lin", "num_subcarriers": 240}
if users == 1:  # Triton compiles a size of 1 as a constant
    keys |= {"num_subcarriers": 1, "pilot_symbols": [2]}
link = Uplink(keys)
slots = link.draw(2, seed=1)
y, no = link.observe(slots, 0.0)
ls = link.waveform.estimator()
given = Observation(y, *ls(y, no), no).with_all_axes()
coder = link.waveform.coder
llr = no.new_ones(2, coder.n)
x_hat = y.new_ones(2, coder.n // 4)
parts = GpuStages("triton")

with compiling(capability) as kernels, patch.object(dispatch, "why_no_triton", lambda _: None):
    for schedule in ("flooding", "layered"):
        for hard_out in (True, False):
            options = {"cn_schedule": schedule, "hard_out": hard_out, "precision": sys.argv[4]}
            LDPC5GDecoder(coder, backend="triton", device="cpu", **options)(llr)
        decoder = parts.decoder(Code.of(coder, 4), Iterations(schedule, 20))
        decoder.start(llr, 2).decode(llr, np.arange(2))
    demapper.demap_all(x_hat, x_hat.abs(), llr, Demapping(4, False))
    demapper.demap_with_prior(x_hat, x_hat.abs(), llr)
    with patch.object(torch.Tensor, "is_cpu", False):
        ls._fused._new_kernel(y)(y, given.h_hat)

for kernel in {kernel.hash: kernel for kernel in kernels}.values():
    ptx = kernel.asm["ptx"]
    assert f".target sm_{capability}" in ptx
    # A load through the read-only cache would not see what the program wrote before a barrier.
    assert "ld.global.nc" not in ptx
    print(json.dumps({"name": kernel.name, **usage(kernel)._asdict()}))
