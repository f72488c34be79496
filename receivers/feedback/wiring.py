"""Gives the rounds their decoders and their estimator, for `PJADMMReceiver` and for the links."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from sionna.phy import nr
from sionna.phy.fec import ldpc

from ..estimation.planes import PlaneEstimator
from ..interfaces import Decoder, Decoding, Detector, Estimator
from ..layout import Layout
from ..ldpc.code import Code, Iterations
from ..ldpc.combining import SummingDecoder
from ..ldpc.cpu.launch import KernelDecoder
from ..ldpc.framings import repeats
from ..ldpc.stock import StockDecoder
from ..simd.threads import Machine
from ..support.arrays import Array, numpy_unless_on_gpu, torch_or_numpy
from ..support.installed import part_name
from .blocks import Blocks, Group, codeword_places, transport_places
from .demap import demap_with_prior
from .loop import Rounds

Coder: TypeAlias = ldpc.LDPC5GEncoder | nr.PUSCHTransmitter
Encoder: TypeAlias = ldpc.LDPC5GEncoder | nr.TBEncoder


class Senders(NamedTuple):
    """Holds the transmitters that share a code."""

    code: Code
    users: Sequence[int]


class Choices(NamedTuple):
    rounds: int
    soft: bool | None  # see `Rounds`
    data_pilots: bool
    iterations: Iterations


class Gpu(Protocol):
    """Gives a framework's parts for tensors on a GPU. Each gives what its namesake here does."""

    takes_cpu_tensors: bool

    def decoder(self, code: Code, iterations: Iterations) -> Decoder: ...

    def demap_with_prior(self, x_hat: Array, no_eff: Array, signs: Array) -> Array: ...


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
    if encoder.num_bits_per_symbol in (None, 1):
        raise ValueError("give num_bits_per_symbol, since the encoder was built without it")
    return int(encoder.num_bits_per_symbol)


def places_of(senders: Senders, layout: Layout) -> np.ndarray:
    """Return `Group.places`, if the code fits the grid."""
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
    """Return `Group.scramblings`."""
    if code.framing.signs is None:
        return None
    each = [signs.tobytes() for signs in code.framing.signs]
    return np.array([each.index(signs) for signs in each])


class _ByDevice:
    """Decodes NumPy's arrays with the CPU kernel, and tensors with another `interfaces.Decoder`."""

    def __init__(self, on_host: Decoder, elsewhere: Decoder) -> None:
        self.k = on_host.k
        self.n = on_host.n
        self.bits_per_symbol = on_host.bits_per_symbol
        self._on_host = on_host
        self._elsewhere = elsewhere

    def start(self, like: Array, blocks: int) -> Decoding:
        decoder = self._on_host if isinstance(like, np.ndarray) else self._elsewhere
        return decoder.start(like, blocks)


def _decoder(
    code: Code, iterations: Iterations, machine: Callable[[], Machine] | None, gpu: Gpu | None
) -> Decoder:
    decoder: Decoder
    if machine is None:
        decoder = StockDecoder(code, iterations)
    else:
        kernel = KernelDecoder(code, iterations, machine)
        decoder = _ByDevice(kernel, gpu.decoder(code, iterations)) if gpu else kernel
    return SummingDecoder(decoder, code) if repeats(code.encoder) else decoder


def rounds_around(
    detector: Detector,
    layout: Layout,
    everyone: Sequence[Senders],
    choices: Choices,
    machine: Callable[[], Machine] | None,
    gpu: Gpu | None = None,
    estimator: Estimator | None = None,
) -> Rounds:
    """Build the rounds for a detector.

    Args:
        machine: gives the threads of the decoder's kernel. Without it, Sionna decodes.
        estimator: estimates again with the data; by default a `PlaneEstimator` refines h_hat.
    """
    groups = [
        Group(
            decoder=_decoder(senders.code, choices.iterations, machine, gpu),
            users=np.array(senders.users),
            places=places_of(senders, layout),
            scramblings=_scramblings(senders.code),
            demap=gpu.demap_with_prior if gpu else demap_with_prior,
        )
        for senders in everyone
    ]
    estimator = (estimator or PlaneEstimator(layout)) if choices.data_pilots else None
    # Under Triton's interpreter, a CPU's tensors take the path of a GPU's.
    convert = (
        torch_or_numpy
        if gpu and gpu.takes_cpu_tensors and not choices.iterations.fixed_point
        else numpy_unless_on_gpu
    )
    return Rounds(
        detector, Blocks(groups, layout), estimator, choices.rounds, choices.soft, convert
    )
