"""Which symbols of a slot belong to which coded block."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sionna.phy import nr
from sionna.phy.fec import ldpc

from ..generation import part_name
from .codec import Codec


class Group(NamedTuple):
    """The blocks of the transmitters that share a code and a square QAM."""

    codec: Codec
    users: np.ndarray
    places: np.ndarray  # [users, ..., symbols of a block], into [users * streams * data symbols]


def group_of(
    coder: Any,
    bits_per_symbol: Any,
    users: Sequence[int],
    streams: int,
    symbols: int,
    *decoding: Any,
) -> Group:
    """For an `LDPC5GEncoder` or a `PUSCHTransmitter`; `decoding` are arguments of `Codec`."""
    places: np.ndarray = np.arange(len(users) * streams * symbols).reshape(
        len(users), streams, symbols
    )
    if isinstance(coder, nr.PUSCHTransmitter):
        encoder = getattr(coder, part_name(coder, nr.TBEncoder))
        if (encoder.num_tx, encoder.n) != (len(users), streams * symbols * bits_per_symbol):
            raise ValueError(
                f"the PUSCHTransmitter has {encoder.num_tx} users with {encoder.n} bits each, but "
                f"the resource grid {len(users)} with {streams * symbols * bits_per_symbol}"
            )
        codec = Codec(encoder, bits_per_symbol, *decoding)
        places = places.swapaxes(1, 2).reshape(len(users), -1)  # symbols take the layers in turn
        return Group(codec, np.array(users), places)
    length, rest = divmod(int(coder.n), bits_per_symbol)
    if rest or length > streams * symbols:
        raise ValueError(
            f"the encoder's n must be a multiple of num_bits_per_symbol = {bits_per_symbol}, and "
            f"at most a transmitter's {streams * symbols * bits_per_symbol} bits; got {coder.n}"
        )
    places = places if length <= symbols else places.reshape(len(users), -1)
    count = places.shape[-1] // length
    places = places[..., : count * length].reshape(*places.shape[:-1], *[count] * (count > 1), -1)
    return Group(Codec(coder, bits_per_symbol, *decoding), np.array(users), places)


def bits_per_symbol_of(coder: Any, given: Any) -> Any:
    if isinstance(coder, nr.PUSCHTransmitter):
        grid, encoder = coder.resource_grid, getattr(coder, part_name(coder, nr.TBEncoder))
        own = encoder.n // (int(grid.num_data_symbols) * grid.num_streams_per_tx)
    elif isinstance(coder, ldpc.LDPC5GEncoder):
        own = coder.num_bits_per_symbol
    else:
        raise TypeError(
            "encoder must be Sionna's LDPC5GEncoder or PUSCHTransmitter, "
            f"got {type(coder).__name__}"
        )
    if given is None and own is None:
        raise ValueError("give num_bits_per_symbol, since the encoder was built without it")
    return own if given is None else given
