"""Describes what Sionna's encoders send, as `Framing`s, for Torch and TensorFlow alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..support.arrays import Array, host, placed_like
from ..support.installed import part_name

if TYPE_CHECKING:
    from sionna.phy.fec.ldpc import LDPC5GEncoder
    from sionna.phy.nr import TBDecoder, TBEncoder

SCHEDULES = ("flooding", "layered")
SIONNAS_LLR_MAX = 20.0
Rule = str | Callable[..., Array]


class Framing(NamedTuple):
    """Says how a row of LLRs splits into codewords, and what is returned of each."""

    lengths: Sequence[int]  # LLRs of each codeword of a row
    places: np.ndarray  # [sum(lengths)], each LLR's place in its codeword's circular buffer
    outputs: int | None  # leading information bits to return; None for the bits that were sent
    signs: np.ndarray | None = None  # [users, sum(lengths)] of +-1; rows take the users in turn
    syndromes: np.ndarray | None = None  # [codewords * outputs], what each bit adds to the CRC


def signs_of(signs: np.ndarray | None, rows: np.ndarray, like: Array) -> Array:
    """Return the scrambling [len(rows), n] of these rows, from `Framing.signs`, or else 1."""
    return 1 if signs is None else placed_like(signs[rows % len(signs)], like)


def is_sum_product(cn_update: Rule, vn_update: Rule) -> bool:
    return cn_update in ("boxplus-phi", "boxplus") and vn_update == "sum"


def check_length(shape: Sequence[int], n: int) -> None:
    if not len(shape) or shape[-1] != n:
        got = f"{shape[-1]}, in shape {list(shape)}" if len(shape) else "a scalar"
        raise ValueError(f"the last dimension of the LLRs must be the encoder's n = {n}; got {got}")


def set_schedule(
    decoder: TBDecoder, encoder: TBEncoder, schedule: str, num_iter: int, **options: object
) -> None:
    """Sionna's `TBDecoder` has no argument for the schedule."""
    if schedule != "flooding":
        kind = import_module("sionna.phy.fec.ldpc").LDPC5GDecoder
        inner = kind(encoder.ldpc_encoder, cn_schedule=schedule, num_iter=num_iter, **options)
        setattr(decoder, part_name(decoder, kind), inner)


def crc_syndromes(polynomial: Sequence[int], count: int) -> np.ndarray:
    """Return [count] remainders. The XOR of those at the ones of a word is 0 if its CRC holds."""
    divisor = int("".join(str(int(bit)) for bit in polynomial), 2)
    top = 1 << (len(polynomial) - 1)
    remainder = 1
    words = []
    for _ in range(count):
        words.append(remainder)
        remainder <<= 1
        remainder ^= divisor if remainder & top else 0
    return np.array(words[::-1])


def buffer_length(encoder: LDPC5GEncoder) -> int:
    """Count the bits of the circular buffer, which lacks the first two columns and the fillers."""
    return int(encoder.n_ldpc - 2 * encoder.z - (encoder.k_ldpc - encoder.k))


def repeats(encoder: LDPC5GEncoder) -> bool:
    """Return whether it sends some bits more than once."""
    return int(encoder.n) > buffer_length(encoder)


def of_codeword(encoder: LDPC5GEncoder, return_infobits: bool) -> Framing:
    interleaved = encoder.num_bits_per_symbol is not None
    places = host(encoder.out_int) if interleaved else np.arange(encoder.n)
    return Framing([encoder.n], places, encoder.k if return_infobits else None)


def of_transport_block(encoder: TBEncoder) -> Framing:
    lengths = [int(length) for length in encoder.cw_lengths if length]
    sent = np.argsort(host(encoder.output_perm_inv))[: encoder.n]

    # The scrambler turns ones into its signs.
    signs = None
    if encoder.scrambler is not None:
        ones = np.ones((1, encoder.num_tx, encoder.n), np.float32)
        signs = host(encoder.scrambler(ones, binary=False))[0]

    crc = encoder.tb_crc_encoder
    syndromes = crc_syndromes(crc.crc_pol, encoder.tb_size + crc.crc_length)
    outputs = len(syndromes) // len(lengths)  # each codeword's own CRC is dropped
    places = sent % encoder.ldpc_encoder.n % buffer_length(encoder.ldpc_encoder)
    return Framing(lengths, places, outputs, signs, syndromes)
