"""Times `CellReceiver` on grants that change in every slot, against a receiver built beforehand.

python examples/cell_speed.py [slots]
"""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import torch
from sionna.phy import channel, config, mimo, nr

from pjadmm.links import CellTransmitter
from pjadmm.receivers import CellReceiver, Grant, PJADMMReceiver, PJADMMWarning

WARM_UP = 10  # slots that are not counted
NO = 0.1
USERS = 2
ANTENNAS = 8


class Times(NamedTuple):
    """Holds the seconds of one slot."""

    scheduled: float  # of making the grants, and of `CellReceiver`
    prebuilt: float  # of `PJADMMReceiver`, which has seen this slot before


def time_slot(receiver: CellReceiver, size: int, mcs: int) -> Times:
    """The users start at resource block 0, where Sionna's DMRS is the standard's."""
    carrier = receiver.carrier_config
    carrier.slot_number = (carrier.slot_number + 1) % carrier.num_slots_per_frame
    users = []
    for port in range(USERS):
        dmrs = nr.PUSCHDMRSConfig(dmrs_port_set=[port], additional_position=1)
        tb = nr.TBConfig(mcs_index=mcs)
        users.append(nr.PUSCHConfig(carrier, dmrs, tb, n_rnti=1 + port, n_size_bwp=size))

    start = time.perf_counter()
    grants = [Grant(user) for user in users]
    granting = time.perf_counter() - start

    bits = [torch.randint(2, (1, grant.tb_size)) for grant in grants]
    x = torch.cat(CellTransmitter(carrier)(grants, bits), 1)
    tdl = channel.tr38901.TDL("C", 100e-9, 3.5e9, num_rx_ant=ANTENNAS, num_tx_ant=USERS)
    frequencies = channel.subcarrier_frequencies(x.shape[-1], 30e3)
    h = channel.cir_to_ofdm_channel(frequencies, *tdl(1, 1, 1.0))[:, :, :, 0]
    y = channel.AWGN()((h * x).sum(3), NO)

    start = time.perf_counter()
    receiver(y, grants)
    scheduled = granting + time.perf_counter() - start

    transmitter = nr.PUSCHTransmitter(users)
    streams = mimo.StreamManagement(np.ones((1, USERS)), 1)
    fixed = PJADMMReceiver(transmitter, transmitter.resource_grid, streams, cn_schedule="layered")
    own = y[..., : 12 * size].contiguous()
    fixed(own)
    start = time.perf_counter()
    fixed(own)
    return Times(scheduled, time.perf_counter() - start)


def time_run(carrier_size: int, sizes: range, slots: int, warm_up: int = WARM_UP) -> Times:
    """Return the means over slots with a random size and MCS."""
    config.seed = 1
    rng = np.random.default_rng(1)
    receiver = CellReceiver(nr.CarrierConfig(n_size_grid=carrier_size, subcarrier_spacing=30))
    times = [
        time_slot(receiver, int(rng.choice(sizes)), int(rng.integers(5, 20)))
        for _ in range(warm_up + slots)
    ]
    return Times(*np.mean(times[warm_up:], 0))


def main(slots: str = "30") -> None:
    warnings.simplefilter("ignore", PJADMMWarning)
    print(
        "| carrier, RB | grants, RB | changing grants, ms | prebuilt, ms | set-up over receiving |"
    )
    print("| --- | --- | --- | --- | --- |")
    for carrier, sizes in (24, range(1, 25)), (273, range(1, 25)), (273, range(25, 274)):
        scheduled, prebuilt = time_run(carrier, sizes, int(slots))
        cells = f"{1e3 * scheduled:.0f} | {1e3 * prebuilt:.0f} | {scheduled / prebuilt - 1:.2f}"
        print(f"| {carrier} | {sizes[0]} to {sizes[-1]} | {cells} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
