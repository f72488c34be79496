"""Gives the rounds their decoders and their estimator, for `PJADMMReceiver` and for the links."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from sionna.phy import nr
from sionna.phy.fec import ldpc

from ..arrays import Array
from ..estimation.planes import PlaneEstimator
from ..generation import part_name
from ..interfaces import Decoding, Detector
from ..layout import Layout
from ..ldpc.code import Code, Iterations
from ..ldpc.cpu.launch import KernelDecoder
from ..ldpc.stock import StockDecoder
from ..simd.threads import Machine
from .blocks import Blocks, Group, codeword_places, transport_places
from .loop import Rounds

Coder: TypeAlias = ldpc.LDPC5GEncoder | nr.PUSCHTransmitter
Encoder: TypeAlias = ldpc.LDPC5GEncoder | nr.TBEncoder


class Senders(NamedTuple):
    """The transmitters that share a code."""

    code: Code
    users: Sequence[int]


class Choices(NamedTuple):
    rounds: int
    soft: bool | None  # see `Rounds`
    data_pilots: bool
    iterations: Iterations


def encoder_of(coder: Coder) -> Encoder:
    if isinstance(coder, nr.PUSCHTransmitter):
        return getattr(coder, part_name(coder, nr.TBEncoder))
    if not isinstance(coder, ldpc.LDPC5GEncoder):
        raise TypeError(
            "encoder must be Sionna's LDPC5GEncoder or PUSCHTransmitter, "
            f"got {type(coder).__name__}"
        )
    return coder


def bits_per_symbol_of(coder: Coder) -> int:
    encoder = encoder_of(coder)
    if encoder is not coder:
        grid = coder.resource_grid
        return int(encoder.n // (int(grid.num_data_symbols) * grid.num_streams_per_tx))
    if encoder.num_bits_per_symbol is None:
        raise ValueError("give num_bits_per_symbol, since the encoder was built without it")
    return int(encoder.num_bits_per_symbol)


def places_of(senders: Senders, layout: Layout) -> np.ndarray:
    """`Group.places`, if the code fits the grid."""
    code = senders.code
    users = len(senders.users)
    capacity = layout.num_streams_per_tx * layout.num_data_symbols * code.bits_per_symbol
    if code.has_crc:
        theirs = users if code.framing.signs is None else len(code.framing.signs)
        if (theirs, code.n) != (users, capacity):
            raise ValueError(
                f"the PUSCHTransmitter has {theirs} users with {code.n} bits each, but "
                f"the resource grid {users} with {capacity}"
            )
        return transport_places(users, layout)
    if code.n % code.bits_per_symbol or code.n > capacity:
        raise ValueError(
            f"the encoder's n must be a multiple of num_bits_per_symbol = {code.bits_per_symbol}, "
            f"and at most a transmitter's {capacity} bits; got {code.n}"
        )
    return codeword_places(users, layout, code.n // code.bits_per_symbol)


def _scramblings(code: Code) -> np.ndarray | None:
    """`Group.scramblings`."""
    if code.framing.signs is None:
        return None
    each = [signs.tobytes() for signs in code.framing.signs]
    return np.array([each.index(signs) for signs in each])


class _ByDevice(StockDecoder):
    """The CPU kernel on the host, and Sionna's decoder elsewhere."""

    def __init__(self, code: Code, iterations: Iterations, machine: Callable[[], Machine]) -> None:
        super().__init__(code, iterations)
        self._kernel = KernelDecoder(code, iterations, machine)

    def start(self, like: Array, blocks: int) -> Decoding:
        if isinstance(like, np.ndarray):
            return self._kernel.start(like, blocks)
        return super().start(like, blocks)


def rounds_around(
    detector: Detector,
    layout: Layout,
    everyone: Sequence[Senders],
    choices: Choices,
    machine: Callable[[], Machine] | None,
) -> Rounds:
    """`machine` gives the threads of the decoder's kernel. Without it, Sionna decodes."""
    groups = []
    for senders in everyone:
        if machine is None:
            decoder = StockDecoder(senders.code, choices.iterations)
        else:
            decoder = _ByDevice(senders.code, choices.iterations, machine)
        places = places_of(senders, layout)
        groups.append(Group(decoder, np.array(senders.users), places, _scramblings(senders.code)))
    estimator = PlaneEstimator(layout) if choices.data_pilots else None
    return Rounds(detector, Blocks(groups, layout), estimator, choices.rounds, choices.soft)
