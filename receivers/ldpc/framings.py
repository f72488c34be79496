"""What Sionna's encoders send, as `Framing`s, for Torch and TensorFlow alike."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from ..generation import part_name
from ..host import host
from .graph import Framing, crc_syndromes

SCHEDULES = ("flooding", "layered")
Rule = str | Callable[..., Any]


def is_sum_product(cn_update: Rule, vn_update: Rule) -> bool:
    return cn_update in ("boxplus-phi", "boxplus") and vn_update == "sum"


def check_length(shape: Sequence[int], n: int) -> None:
    if not len(shape) or shape[-1] != n:
        got = f"{shape[-1]}, in shape {list(shape)}" if len(shape) else "a scalar"
        raise ValueError(f"the last dimension of the LLRs must be the encoder's n = {n}; got {got}")


def set_schedule(decoder: Any, encoder: Any, schedule: str, num_iter: int, **options: Any) -> None:
    """Sionna's `TBDecoder` has no argument for the schedule."""
    if schedule != "flooding":
        kind = import_module("sionna.phy.fec.ldpc").LDPC5GDecoder
        inner = kind(encoder.ldpc_encoder, cn_schedule=schedule, num_iter=num_iter, **options)
        setattr(decoder, part_name(decoder, kind), inner)


def of_codeword(encoder: Any, return_infobits: bool) -> Framing:
    interleaved = encoder.num_bits_per_symbol is not None
    places = host(encoder.out_int) if interleaved else np.arange(encoder.n)
    return Framing([encoder.n], places, encoder.k if return_infobits else None)


def of_transport_block(encoder: Any, ones: Any) -> Framing:
    """`ones` is a tensor [1, num_tx, n], which the scrambler turns into its signs."""
    lengths = [int(length) for length in encoder.cw_lengths if length]
    sent, crc = np.argsort(host(encoder.output_perm_inv))[: encoder.n], encoder.tb_crc_encoder
    signs = None if encoder.scrambler is None else host(encoder.scrambler(ones, binary=False))[0]
    syndromes = crc_syndromes(crc.crc_pol, encoder.tb_size + crc.crc_length)
    outputs = len(syndromes) // len(lengths)  # each codeword's own CRC is dropped
    return Framing(lengths, sent % encoder.ldpc_encoder.n, outputs, signs, syndromes)
