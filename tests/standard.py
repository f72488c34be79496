"""The coding of TS 38.212 by py3gpp, which shares no code with Sionna's rate matching or ours."""

import numpy as np
import py3gpp

NAMES = {1: "BPSK", 2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM"}


def coded(bits, graph, n, bits_per_symbol, rv=0):
    """Segment, encode and rate-match bits [k]. py3gpp's lifting is right only above 640 bits."""
    assert len(bits) > 640
    blocks = py3gpp.nrCodeBlockSegmentLDPC(np.asarray(bits, int), graph)
    words = py3gpp.nrLDPCEncode(blocks, graph, algo="thangaraj")
    return py3gpp.nrRateMatchLDPC(words, n, rv, NAMES[bits_per_symbol], 1)


def transport_block(bits, coderate, n, bits_per_symbol, rv=0):
    info = py3gpp.nrDLSCHInfo(len(bits), coderate)
    with_crc = py3gpp.nrCRCEncode(np.asarray(bits, int), info["CRC"])[:, 0]
    return coded(with_crc, info["BGN"], n, bits_per_symbol, rv)
