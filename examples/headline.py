"""Times the README's own examples against the blocks of Sionna's that they replace.

It prints a row of milliseconds for one slot, in the form of docs/measurements/headline.json. With
Sionna 1.2 it times the Keras equalizer.
"""

import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from sionna.phy import mapping, ofdm
from sionna.phy.fec import ldpc

from pjadmm.links.framework import Tensor, framework
from pjadmm.scenarios.studies.stopwatch import medians

README = Path(__file__).parents[1] / "README.md"
WATERFALL_DB = -12.35  # where the whole receiver fails a tenth of the blocks
SLOTS = 8


def examples() -> list[str]:
    """Those of the equalizer and of the receiver, for the installed Sionna."""
    _, swap, whole = re.findall(r"```python\n(.*?)```", README.read_text("utf-8"), re.S)
    if framework().name == "torch":
        return [swap, whole]
    return [swap.replace("pjadmm.receivers import", "pjadmm.receivers.keras import")]


def each_slot(call: Callable[..., object], slots: list[tuple[Tensor, ...]]) -> None:
    for slot in slots:
        call(*slot)


def measure(codes: list[str], count: int = SLOTS, turns: int = 5) -> dict[str, float]:
    """The mean over `count` slots, since they differ in their rounds. The rivals take turns."""
    made: dict[str, Any] = {}
    for code in codes:
        exec(code, made)
    link = made["link"]
    estimator = ofdm.LSChannelEstimator(made["rg"], "lin")
    lmmse = ofdm.LMMSEEqualizer(made["rg"], made["sm"])
    demapper = mapping.Demapper("app", "qam", 2)
    decoder = ldpc.LDPC5GDecoder(link.waveform.coder)

    def chain(equalizer: Callable[..., tuple[Tensor, Tensor]], y: Tensor, no: Tensor) -> Tensor:
        return decoder(demapper(*equalizer(y, *estimator(y, no), no)))

    draws = [link.draw(1, seed) for seed in range(count)]
    received = [link.observe(draw, -5.0) for draw in draws]
    estimated = [(y, *estimator(y, no), no) for y, no in received]
    calls: dict[str, Callable[[], object]] = {
        "sionna_equalizer": partial(each_slot, lmmse, estimated),
        "equalizer": partial(each_slot, made["equalizer"], estimated),
    }
    if "receiver" in made:
        weak = [link.observe(draw, WATERFALL_DB) for draw in draws]
        calls["sionna_chain"] = partial(each_slot, partial(chain, lmmse), received)
        calls["swapped_chain"] = partial(each_slot, partial(chain, made["equalizer"]), received)
        calls["receiver"] = partial(each_slot, made["receiver"], received)
        calls["receiver_at_waterfall"] = partial(each_slot, made["receiver"], weak)
    seconds = medians(calls, link.device, turns, 0.0)
    return {name: round(1e3 * took / count, 2) for name, took in seconds.items()}


if __name__ == "__main__":
    print(json.dumps({framework().name: measure(examples())}))
