"""Defines what the decoder's kernel is told.

All arrays are contiguous; see `table` for their sizes.
"""

from ...simd import job
from ...simd.job import Address, structure


@structure
class Job(job.Job):
    table: Address
    llr: Address  # [rows, LENGTH]
    out: Address  # [rows, BLOCKS * OUTPUTS], bits or LLRs
    crc: Address  # int32 [rows] of zeros, which stay zero where the CRC holds; if there is one
    codewords: int  # rows * BLOCKS

    num_iter: int
    layered: bool
    hard_out: bool
    llr_max: float
    t_max: float  # tanh(llr_max / 2)

    # With `hard_out`, a job may serve one of several rounds.
    places: Address  # int64 [rows], each row's place in `out`, `crc` and the arrays below
    passed: Address  # bool [places, BLOCKS], whether a codeword's checks pass
    memory: Address  # [places, BLOCKS, AT_SPARE - AT_MESSAGES], each codeword's messages
    resumes: bool  # whether to start from those
    moments: Address  # [3, places, LENGTH / bits]
    plane: int  # from one of those three to the next
    signs: Address  # [places, LENGTH], each bit's mean of 1 - 2 b
    bits: int  # per symbol
