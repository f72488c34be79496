"""Counts what a call would ask of a GPU. It needs none, since Triton's interpreter can run it.

Triton chooses between its interpreter and its compiler when it is imported, so the counting runs
in a process of its own: this module as a program.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import cast

import torch
from torch import Tensor

from ....links import Uplink
from ....links.framework import framework
from ....links.waveforms import Waveform
from ....receivers import AdaptiveChannelEstimator, PJADMMReceiver
from ....receivers.options import parse_options
from ....receivers.stats import BackendWarning, warn
from ...rows import Row
from ...running.units import quietly
from ..workloads import CASES, Workload
from .tally import count

# The interpreter's time grows with the grid. Of the counts, only the adaptive estimator's can.
_LINK: Row = {"channel": "rayleigh", "num_subcarriers": 16, "csi": "ls", "interpolation": "lin"}
_SMALL: Row = {"num_bs_antennas": 4, "num_users": 2, "num_subcarriers": 4, "decoder_iterations": 2}
# By the estimate, each slot's Eb/N0 in dB. One slot ends early, and one finds no valid block, so
# that the rounds take all of their branches.
_EBNO_DB = {"perfect": (-14.0, 0.0, -14.6), "ls": (-12.0, 10.0, -12.6)}


def _equalizers() -> list[Row]:
    work = Workload(CASES["64x16"]._replace(slots=1), "cpu", num_subcarriers=12, num_ofdm_symbols=2)
    named = {
        "pjadmm, tensor path": work.block(backend="tensor"),
        "sionna lmmse": work.named("lmmse"),
    }
    if find_spec("triton"):
        named = {
            "pjadmm, triton": work.block(backend="triton"),
            "pjadmm, triton, to LLRs": work.detector(backend="triton"),
            **named,
        }
    return [{"name": name, **count(call, *work.inputs)} for name, call in named.items()]


def _inputs(link: Uplink, csi: str) -> tuple[Tensor, ...]:
    """Return y, h_hat, err_var and no."""
    draw = link.draw(len(_EBNO_DB[csi]), seed=1)
    y, no = link.observe(draw, torch.tensor(_EBNO_DB[csi]).reshape(-1, 1, 1, 1, 1))
    no = no.flatten()
    h_hat, err_var = link.estimate(y, draw.h, no, csi)
    return y, h_hat.contiguous(), err_var, no


def _chains(quick: bool) -> list[Row]:
    link = Uplink(_LINK | (_SMALL if quick else {}))
    grid = link.resource_grid
    perfect, estimated = (_inputs(link, csi) for csi in _EBNO_DB)
    y, h_hat, _, no = estimated
    rows: list[Row] = []

    def add(name: str, call: Callable[..., object], *inputs: Tensor) -> None:
        rows.append({"name": name, **count(call, *inputs, h=h_hat, as_gpu=True), "rounds": None})

    def ours(name: str, inputs: tuple[Tensor, ...], **options: object) -> None:
        arguments = cast(Waveform, link.waveform).coder, grid, link.stream_management
        options |= {"num_bp_iter": link.link.decoder_iterations, "backend": "triton"}
        block = PJADMMReceiver(*arguments, **cast(Row, options))
        add(name, block, *inputs)
        rows[-1]["rounds"] = int(cast(Tensor, block.rounds_used).max())

    def sionnas(name: str, rounds: int, detector: str) -> None:
        chain = link.receiver(
            {"name": detector, "rounds": rounds, "decoder": "sionna", "csi": "perfect"}
        )
        add(name, chain, *perfect[:2], perfect[-1])
        rows[-1]["rounds"] = rounds

    ours("pjadmm", perfect, rounds=1)
    if not quick:
        ours("pjadmm, layered", perfect, rounds=1, cn_schedule="layered")
        ours("pjadmm", perfect)
        ours("pjadmm, refining an LS estimate", estimated)
        ours("pjadmm, from y alone", (y, no))
    sionnas("sionna lmmse", 1, "lmmse")
    if not quick:
        sionnas("sionna mmse-pic", 4, "mmse-pic")
        add("our adaptive estimator", partial(AdaptiveChannelEstimator(grid), y, float(no[0])))
    add("our LS estimator", link.waveform.estimator(), y, no)
    add("sionna's LS estimator", link.waveform.estimator(stock=True), y, no)
    return rows


def _count_all(quick: bool) -> Row:
    with quietly(Warning), framework().on("cpu", "single"):
        if not find_spec("triton"):
            return {"launches": _equalizers()}
        from .interpreter import set_up

        set_up()
        return {"launches": _equalizers(), "chain_launches": _chains(quick)}


def counted(quick: bool) -> Row:
    """Return the rows of the equalizers and those of whole chains, by their keys in a report."""
    env = {**os.environ, "TRITON_INTERPRET": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-m", __name__, *["quick"] * quick]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    if done.returncode:
        warn(f"Launches were not counted: {done.stderr.strip().splitlines()[-1:]}", BackendWarning)
        return {}
    return dict(json.loads(done.stdout.splitlines()[-1]))


def resources(quick: bool) -> list[Row]:
    """List what the default detector's kernels use, unless Triton is absent or only interprets."""
    if quick or not find_spec("triton") or os.environ.get("TRITON_INTERPRET") == "1":
        return []
    try:
        from .resources import detector_kernels, usage

        return [
            {"streams": streams, "kernel": name, **usage(kernel)._asdict()}
            for streams in (4, 8, 16, 32, 64)
            for name, kernel in detector_kernels(
                80, streams, parse_options(4, {}).plan(), 4
            ).items()
        ]
    except Exception as error:  # any fault of the compiler
        warn(f"Triton's kernels did not compile: {type(error).__name__}: {error}", BackendWarning)
        return []


if __name__ == "__main__":
    print(json.dumps(_count_all("quick" in sys.argv)))
