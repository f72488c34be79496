"""Counts how often `PJADMMReceiver` calls a wrong block valid, with and without a CRC.

Each link is swept through its waterfall, where most such blocks occur. It takes a few minutes.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from sionna.phy import config, mapping, mimo, nr, ofdm
from sionna.phy.fec.ldpc import LDPC5GEncoder

from pjadmm.receivers import PJADMMReceiver, PJADMMWarning

SLOTS = 1000  # at each noise level
USERS = 2
NOISE_DB = (-12, -9, -6, -3, 0, 3)


class Link(NamedTuple):
    coder: LDPC5GEncoder | nr.PUSCHTransmitter
    grid: ofdm.ResourceGrid
    send: Callable[[], Sequence[torch.Tensor]]  # the grid x, and its bits


def plain(k: int) -> Link:
    """QPSK at rate 1/3, with no scrambling."""
    encoder = LDPC5GEncoder(k, 3 * k, 2)
    grid = ofdm.ResourceGrid(3, k // 2, 30e3, USERS)

    def send() -> Sequence[torch.Tensor]:
        bits = mapping.BinarySource()([SLOTS, USERS, 1, k])
        return ofdm.ResourceGridMapper(grid)(mapping.Mapper("qam", 2)(encoder(bits))), bits

    return Link(encoder, grid, send)


def pusch(resource_blocks: int) -> Link:
    """QPSK at rate 0.3, with Sionna's default identities and so with one scrambling."""
    users = [nr.PUSCHConfig() for _ in range(USERS)]
    for port, user in enumerate(users):
        user.carrier.n_size_grid = resource_blocks
        user.tb.mcs_index = 4
        user.dmrs.dmrs_port_set = [port]
    transmitter = nr.PUSCHTransmitter(users)
    return Link(transmitter, transmitter.resource_grid, lambda: transmitter(SLOTS))


def row(name: str, link: Link) -> str:
    """One antenna hears the users in phase, the second with a random share of the first's gain."""
    receiver = PJADMMReceiver(link.coder, link.grid, mimo.StreamManagement([[1] * USERS], 1))
    valid_blocks = 0
    wrong_blocks = 0
    for noise_db in NOISE_DB:
        x, bits = link.send()
        no = 10 ** (noise_db / 10)
        gains = torch.stack([torch.ones(SLOTS), torch.rand(SLOTS)], 1).to(x.dtype)
        h = gains.reshape(SLOTS, 1, 1, USERS, 1, 1, 1)
        y = (h * x[:, None, None]).sum((3, 4))
        found, valid = receiver(y + no**0.5 * torch.randn_like(y), h, 0.0, no)
        valid_blocks += int(valid.sum())
        wrong_blocks += int((valid & (found != bits).any(-1)).sum())
    return f"| {name} | {bits.shape[-1]} | {valid_blocks} | {wrong_blocks} |"


def main() -> None:
    config.seed = 1
    torch.manual_seed(1)
    warnings.simplefilter("ignore", PJADMMWarning)
    print("| Check | k | Valid blocks | Wrong among them |\n|---|---|---|---|")
    for k in (24, 96, 384):
        print(row("parity checks", plain(k)))
    for resource_blocks in (1, 4):
        print(row("CRC", pusch(resource_blocks)))


if __name__ == "__main__":
    main()
