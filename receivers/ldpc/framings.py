"""What Sionna's encoders send, as `Framing`s, for Torch and TensorFlow alike."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .graph import Framing, crc_syndromes

SCHEDULES = ("flooding", "layered")
Rule = str | Callable[..., Any]


def _array(x: Any) -> np.ndarray:
    return np.asarray(x.cpu() if hasattr(x, "is_cuda") else x)


def is_sum_product(cn_update: Rule, vn_update: Rule) -> bool:
    return cn_update in ("boxplus-phi", "boxplus") and vn_update == "sum"


def check_length(shape: Sequence[int], n: int) -> None:
    if not len(shape) or shape[-1] != n:
        got = f"{shape[-1]}, in shape {list(shape)}" if len(shape) else "a scalar"
        raise ValueError(f"the last dimension of the LLRs must be the encoder's n = {n}; got {got}")


def of_codeword(encoder: Any, return_infobits: bool) -> Framing:
    interleaved = encoder.num_bits_per_symbol is not None
    places = _array(encoder.out_int) if interleaved else np.arange(encoder.n)
    return Framing([encoder.n], places, encoder.k if return_infobits else None)


def of_transport_block(encoder: Any, ones: Any) -> Framing:
    """`ones` is a tensor [1, num_tx, n], which the scrambler turns into its signs."""
    lengths = [int(length) for length in encoder.cw_lengths if length]
    sent, crc = np.argsort(_array(encoder.output_perm_inv))[: encoder.n], encoder.tb_crc_encoder
    signs = None if encoder.scrambler is None else _array(encoder.scrambler(ones, binary=False))[0]
    syndromes = crc_syndromes(crc.crc_pol, encoder.tb_size + crc.crc_length)
    outputs = len(syndromes) // len(lengths)  # each codeword's own CRC is dropped
    return Framing(lengths, sent % encoder.ldpc_encoder.n, outputs, signs, syndromes)
