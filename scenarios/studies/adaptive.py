"""Times the adaptive estimator against the detector, and the rounds from y. It needs Torch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

from torch import Tensor

from ...links import Uplink
from ...links.waveforms import Waveform
from ...receivers import AdaptiveChannelEstimator, PJADMMDetector, PJADMMReceiver
from ..rows import Row
from ..running.contention import LoadMeter
from .stopwatch import medians, peak_bytes

_LINK = {"modulation": "qpsk", "subcarrier_spacing": 15e3, "speed": 1.0}
_SMALL = {"channel": "tdl-a", "num_bs_antennas": 8, "num_users": 2}
_EBNO_DB = -12.0  # where four rounds have about 10 % BLER

# Subcarriers, slots in a call, and calls
_SIZES = ((48, 1, 8), (48, 8, 1), (408, 1, 1), (3276, 1, 1))
_QUICK = ((12, 1, 1),)


def _each(block: Callable[..., object], calls: Sequence[Sequence[Tensor]]) -> None:
    for inputs in calls:
        block(*inputs)


def timed(quick: bool, device: str, rounds: int, seconds: float) -> list[Row]:
    """Measure the mean time of a slot. Wide bands are not decoded."""
    rows = []
    for subcarriers, batch, count in _QUICK if quick else _SIZES:
        link = _LINK | {"num_subcarriers": subcarriers} | (_SMALL if quick else {})
        uplink = Uplink(link, device=device)
        grid = uplink.resource_grid, uplink.stream_management
        received = [uplink.observe(uplink.draw(batch, seed), _EBNO_DB) for seed in range(count)]
        estimator = AdaptiveChannelEstimator(uplink.resource_grid)
        estimated = [(y, *estimator(y, no), no) for y, no in received]
        calls: dict[str, Callable[[], object]] = {
            "estimate_ms": partial(_each, estimator, received),
            "detector_ms": partial(_each, PJADMMDetector("bit", "app", *grid, "qam", 2), estimated),
        }
        if subcarriers <= 48:
            coder = cast(Waveform, uplink.waveform).coder
            for key, most in (("one_round_ms", 1), ("four_rounds_ms", 4)):
                calls[key] = partial(_each, PJADMMReceiver(coder, *grid, rounds=most), received)

        meter = LoadMeter()
        took = medians(calls, device, 2 * rounds, seconds, meter)
        row: Row = {"subcarriers": subcarriers, "slots": batch}
        row |= dict.fromkeys(("one_round_ms", "four_rounds_ms", "four_over_one"))
        row |= {key: 1e3 * value / (batch * count) for key, value in took.items()}
        row["over_detector"] = row["estimate_ms"] / row["detector_ms"]
        if row["one_round_ms"]:
            row["four_over_one"] = row["four_rounds_ms"] / row["one_round_ms"]
        _, h_hat, *_ = estimated[0]
        row["peak_over_h_hat"] = peak_bytes(partial(estimator, *received[0]), device) / h_hat.nbytes
        rows.append(row | meter.fields())
    return rows
