"""Measures how far each stage of a slot is from what the CPU's arithmetic or memory allows.

It needs Torch.

The arithmetic runs at best at the rate of a large sgemm, and memory at that of a sum or a fill.
"""

import math
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ....links import Uplink
from ....links.waveforms import Waveform
from ....receivers import LDPC5GDecoder, PJADMMDetector
from ....receivers.constants import DECAYED, SPAN, TAIL
from ....receivers.detection.cpu.job import GRAM_ONLY, SERIES_ONLY
from ....receivers.interfaces import Observation
from ....receivers.ldpc.framings import of_codeword
from ....receivers.ldpc.graph import Graph
from ....receivers.stats import Stats
from ...rows import Row
from ...running.contention import LoadMeter
from ..stopwatch import Call, medians

_EBNO_DB = -7.7
_ITERATIONS = 20  # of the decoders, which run all of them here
_SGEMM = 1536  # rows

# Vector instructions for an edge of the code in one iteration, in units of a single-precision one
_FLOATING_POINT = 14
_FIXED_POINT = 16 / 2


class Work(NamedTuple):
    """Holds the least that a stage must do."""

    seconds: float  # that it took
    multiply_adds: float = 0.0  # real ones, or other instructions that take as long
    memory_seconds: float = 0.0


def _squarings(h: Tensor, no: Tensor) -> float:
    """Return the mean number that takes the powers of B to `DECAYED`, for h [REs, M, K]."""
    q = h.mH @ h + no * torch.eye(h.shape[-1])
    root = q.diagonal(0, -2, -1).real.rsqrt()
    eigenvalues = torch.linalg.eigvalsh(q * root[:, None] * root[..., None])
    bound = 1 + ((eigenvalues - 1) ** 4).sum(-1, keepdim=True) ** 0.25
    norms = [((1 - eigenvalues / bound) ** (2 << level)).sum(-1) for level in range(20)]
    return float((torch.stack(norms) >= DECAYED).sum(0).float().mean())


def _row(stage: str, work: Work, rate: float) -> Row:
    arithmetic = work.multiply_adds / rate
    limit = max(arithmetic, work.memory_seconds)
    return {
        "stage": stage,
        "ms": 1e3 * work.seconds,
        "limit_ms": 1e3 * limit,
        "set_by": "arithmetic" if limit == arithmetic else "memory",
        "over_limit": work.seconds / limit,
    }


def measured(quick: bool, rounds: int, seconds: float) -> list[Row]:
    """Measure them for a slot of UMi 64x16 with walking users."""
    small = {"num_bs_antennas": 8, "num_users": 4, "num_subcarriers": 12} if quick else {}
    uplink = Uplink({"speed": 1.0, "csi": "ls", "interpolation": "lin"} | small, device="cpu")
    draw = uplink.draw(1, seed=1)
    y, no = uplink.observe(draw, _EBNO_DB)
    given = Observation(y, draw.h.contiguous(), torch.zeros(()), no)
    detector = PJADMMDetector(
        "bit", "app", uplink.resource_grid, uplink.stream_management, "qam", 4
    )
    llr = detector(*given)
    encoder = cast(Waveform, uplink.waveform).coder
    decoder = partial(LDPC5GDecoder, encoder, hard_out=False, num_iter=_ITERATIONS)
    stages = partial(detector._backends.numba.solve_grid, detector._call(given))
    square = torch.ones(_SGEMM, _SGEMM)
    calls: dict[str, Call] = {
        "sgemm": lambda: square @ square,
        "read": torch.view_as_real(given.h_hat).sum,
        "write": torch.empty_like(given.h_hat).zero_,
        "ls": partial(uplink.waveform.estimator(), y, no),
        "front end": partial(stages, GRAM_ONLY),
        "series": partial(stages, SERIES_ONLY),
        "detector": stages,
        "flooding": partial(decoder(), llr),
        "fixed": partial(decoder(fixed_point=True), llr),
    }
    meter = LoadMeter()
    took = medians(calls, "cpu", 6 * rounds, seconds / 6, meter)

    # What the slot holds
    _, _, antennas, users, _, all_symbols, width = draw.h.shape
    symbols = len(detector.layout.symbols)
    res = symbols * width
    squarings = _squarings(draw.h[0, 0, :, :, 0, 0].permute(2, 0, 1), no)
    iterations = float(cast(Stats, detector.stats).iterations.float().mean())
    graph = Graph.of(encoder, of_codeword(encoder, return_infobits=True))
    edges = users * graph.edges * graph.z * _ITERATIONS

    # Half of each Hermitian product is enough. A borrowed series is applied twice.
    gram = 2 * antennas * users * (users + 3)
    series = 2 * users**2 * (users + 1) * squarings * math.ceil(symbols / SPAN) / symbols
    products = 4 * users**2 * (2 * (squarings + TAIL) + iterations)
    work = {
        "LS estimation": Work(took["ls"], memory_seconds=took["write"]),
        "Detector: front end": Work(
            took["front end"], res * gram, took["read"] * symbols / all_symbols
        ),
        "Detector: series": Work(took["series"] - took["front end"], res * series),
        "Detector: start, iteration and LLRs": Work(
            took["detector"] - took["series"], res * products
        ),
        "Decoder: flooding": Work(took["flooding"], edges * _FLOATING_POINT),
        "Decoder: fixed point": Work(took["fixed"], edges * _FIXED_POINT),
    }
    rate = _SGEMM**3 / took["sgemm"]
    return [_row(stage, each, rate) | meter.fields() for stage, each in work.items()]
