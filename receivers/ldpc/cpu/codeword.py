"""Finds where one codeword of a job lies, and its share of the CRC."""

from typing import NamedTuple

import numpy as np

from ...simd.inner import inline, jit
from ...simd.memory import at, pointer, toggle
from ...simd.vector import Pointer
from .job import Job
from .table import AT_MESSAGES, AT_SPARE, BLOCKS, LENGTH, OUTPUTS, SYNDROMES


class Codeword(NamedTuple):
    llr: int  # the offset of its row in `Job.llr`
    row: int  # that row's place in the outputs
    block: int  # its number in the row
    place: int  # its own place in the outputs
    kept: int  # its offset in `Job.memory`


@inline
def codeword_at(job: Job, table: Pointer, index: int) -> Codeword:
    given, block = divmod(index, table[BLOCKS])
    row = pointer(job.places, np.int64)[given] if job.places else given
    place = row * table[BLOCKS] + block
    kept = place * (table[AT_SPARE] - table[AT_MESSAGES])
    return Codeword(given * table[LENGTH], row, block, place, kept)


@jit
def add_to_crc(job: Job, table: Pointer, word: Codeword, bits: Pointer) -> None:
    if table[SYNDROMES]:
        syndromes = at(table, table[SYNDROMES] + word.block * table[OUTPUTS])
        total = 0
        for i in range(table[OUTPUTS]):
            total ^= syndromes[i] * (bits[i] > 0)
        toggle(at(pointer(job.crc, np.int32), word.row), total)
