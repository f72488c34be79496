"""Gives a rough upper estimate of the memory that one slot takes. It imports no framework."""

from collections.abc import Iterable

from .config import MODULATIONS, THREE_GPP, LinkConfig
from .receiver_config import SIONNA, ReceiverConfig

_PATHS = 24  # the most that a 3GPP model has
_RAYS = 20  # of a path
_EDGES_PER_BIT = 14  # of the 5G LDPC graphs


def slot_bytes(link: LinkConfig, receivers: Iterable[ReceiverConfig]) -> int:
    """Add to the draw's bytes the most that making it, or any receiver, needs besides."""
    m = link.num_bs_antennas
    k = link.num_streams
    res = link.num_cells * link.num_ofdm_symbols * link.num_subcarriers
    links = link.num_cells * m * max(k, link.interferers)
    bits = 8 if link.waveform == "pusch" else max(MODULATIONS[g.modulation] for _, g in link.groups)
    symbols = res * k // link.num_cells
    steps = link.num_ofdm_symbols
    taps = link.lags[1] - link.lags[0] + 1

    needs = [3 * res * m * max(k, link.interferers), 3 * symbols * 2**bits]  # in complex numbers
    if link.coded:
        needs.append(5 * _EDGES_PER_BIT * symbols * bits)
    if link.domain == "time":
        steps = link.num_ofdm_symbols * (link.num_subcarriers + taps) + taps
        needs.append(links * steps * taps * (_PATHS if link.speed else 3))
    if link.channel in THREE_GPP:
        needs.append(
            links * _PATHS * (3 * _RAYS * (steps if link.speed else 1) + 3 * link.num_subcarriers)
        )
    for receiver in receivers:
        csi = receiver.csi_on(link)
        if csi == "lmmse":  # a filter matrix for each antenna, stream and symbol or subcarrier
            needs.append(6 * res * m * k * max(link.num_subcarriers, link.num_ofdm_symbols))
        if receiver.measures_on(link):  # the estimate before and after whitening
            needs.append(10 * res * m * k)
        if receiver.iterates and csi != "perfect":  # the new estimate, and its parts
            needs.append(8 * res * m * k)
        if receiver.name in SIONNA:
            search = {"kbest": 4 * (receiver.k or 64) * 2**bits * k, "ep": 16 * k * k}
            needs.append(res * (6 * m * m + 6 * m * k + search.get(receiver.name, 4 * k * k)))
    return (8 if link.precision == "single" else 16) * (2 * res * m * k + max(needs))
