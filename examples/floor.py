"""Counts the blocks that `PJADMMReceiver(y)` loses far above the waterfall, on the README's link.

python examples/floor.py [blocks] [Eb/N0 in dB] [qpsk or 16qam]
"""

import sys
import warnings

from pjadmm.links import Uplink
from pjadmm.links.waveforms import Waveform
from pjadmm.receivers import PJADMMReceiver, PJADMMWarning

LINKS: dict[str, dict[str, object]] = {
    "qpsk": {"modulation": "qpsk", "subcarrier_spacing": 15e3, "speed": 1},
    "16qam": {"speed": 3},
}
SLOTS_AT_ONCE = 4
FIRST_SEED = 1_000_000


def main(blocks: str = "640", ebno_db: str = "-5", modulation: str = "qpsk") -> None:
    warnings.simplefilter("ignore", PJADMMWarning)
    link = Uplink(LINKS[modulation])
    assert isinstance(link.waveform, Waveform)  # all users have one code
    receiver = PJADMMReceiver(link.waveform.coder, link.resource_grid, link.stream_management)
    sent = 0
    failed = 0
    while sent < int(blocks):
        slots = link.draw(SLOTS_AT_ONCE, seed=FIRST_SEED + sent)
        y, _ = link.observe(slots, float(ebno_db))
        bits, _ = receiver(y)
        is_wrong = (bits[:, :, 0] != slots.bits).any(-1)
        sent += is_wrong.numel()
        failed += int(is_wrong.sum())
    print(f"{failed} of {sent} blocks failed at {ebno_db} dB")


if __name__ == "__main__":
    main(*sys.argv[1:])
