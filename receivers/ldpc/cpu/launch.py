"""Runs the decoder's kernel on NumPy's arrays or Torch's tensors: once, or round after round."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...interfaces import VARIANCE
from ...simd.arrays import address
from ...simd.threads import Machine, run
from ...support.arrays import Array, empty
from ..code import Beliefs, Code, Iterations, Settings, qam_moments
from ..framings import SIONNAS_LLR_MAX, Framing
from . import kernel
from .fixed import kernel as fixed_kernel
from .fixed import table as fixed_table
from .job import Job
from .table import Sizes, tabulate

if TYPE_CHECKING:
    from sionna.phy.fec.ldpc import LDPC5GEncoder


class Decoded(NamedTuple):
    values: Array  # [..., Sizes.outputs], bits or LLRs
    remainders: Array  # int32 [...], zero where the CRC holds; None without a CRC


def table_for(
    encoder: "LDPC5GEncoder", framing: Framing, itemsize: int, fixed_point: bool
) -> np.ndarray:
    """Build the table for LLRs of `itemsize` bytes. The table decides which kernel runs."""
    if fixed_point:
        return fixed_table.tabulate(encoder, framing)
    return tabulate(encoder, framing, itemsize)


def new_job(table: np.ndarray, settings: Settings) -> Job:
    return Job().pack(table=table, t_max=math.tanh(settings.llr_max / 2), **settings._asdict())


def _run(job: Job, sizes: Sizes, itemsize: int, machine: Machine) -> None:
    if job.codewords:
        compiled = (fixed_kernel if sizes.fixed_point else kernel).compiled(itemsize)
        each = np.int16().itemsize if sizes.fixed_point else itemsize
        run(compiled, job, machine, job.codewords, sizes.workspace * each)


class Launch:
    """Decodes with one table and its settings, call after call."""

    def __init__(self, table: np.ndarray, settings: Settings) -> None:
        self.settings = settings
        self._sizes = Sizes.of(table)
        self._job = new_job(table, settings)

    def __call__(self, llr: Array, machine: Machine) -> Decoded:
        """Decode contiguous LLRs [..., LENGTH] of the precision that the table was made for."""
        sizes = self._sizes
        rows = llr.shape[:-1]
        found = Decoded(empty(llr, (*rows, sizes.outputs)), None)
        job = self._job.copy()
        job.llr = address(llr)
        job.out = address(found.values)
        job.codewords = math.prod(rows) * sizes.codewords
        if sizes.has_crc:
            found = found._replace(remainders=empty(llr, rows, "int32"))
            found.remainders[...] = 0
            job.crc = address(found.remainders)
        _run(job, sizes, llr.itemsize, machine)
        return found


def decode(table: np.ndarray, llr: Array, settings: Settings, machine: Machine) -> Decoded:
    return Launch(table, settings)(llr, machine)


class _Prepared(NamedTuple):
    """Holds what is prepared for one precision."""

    job: Job
    sizes: Sizes
    limits: np.ndarray  # see `Code.llr_limits`


class KernelDecoder:
    """Implements an `interfaces.Decoder` for NumPy's arrays.

    `machine` is asked at the start of each call.
    """

    def __init__(self, code: Code, iterations: Iterations, machine: Callable[[], Machine]) -> None:
        self.k = code.k
        self.n = code.n
        self.bits_per_symbol = code.bits_per_symbol
        self._code = code
        self._machine = machine
        self._fixed_point = iterations.fixed_point
        layered = iterations.schedule == "layered"
        self._settings = Settings(iterations.most, layered, hard_out=True, llr_max=SIONNAS_LLR_MAX)
        self._prepared: dict[int, _Prepared] = {}  # by the bytes of a real number

    def start(self, like: np.ndarray, blocks: int) -> "_Decoding":
        if like.itemsize not in self._prepared:
            table = table_for(
                self._code.encoder, self._code.framing, like.itemsize, self._fixed_point
            )
            self._prepared[like.itemsize] = _Prepared(
                new_job(table, self._settings),
                Sizes.of(table),
                self._code.llr_limits().astype(like.dtype),
            )
        return _Decoding(self._code, self._prepared[like.itemsize], self._machine(), like, blocks)


class _Decoding(Beliefs):
    def __init__(
        self, code: Code, prepared: _Prepared, machine: Machine, like: np.ndarray, blocks: int
    ) -> None:
        super().__init__(code, like, blocks)
        self._sizes = sizes = prepared.sizes
        self._limits = prepared.limits
        self._machine = machine
        self._remainders = np.zeros(blocks, np.int32)
        self._passed = np.empty((blocks, sizes.codewords), bool) if sizes.has_crc else self.valid
        kind = np.int16 if sizes.fixed_point else like.dtype
        self._messages = np.empty((blocks, sizes.codewords, sizes.messages), kind)
        self._job = prepared.job.copy().pack(
            out=self.bits,
            crc=self._remainders,
            passed=self._passed,
            memory=self._messages,
            moments=self.moments,
            plane=self.moments[0].size,
            signs=self.signs,
            bits=code.bits_per_symbol,
        )

    def decode(self, llr: np.ndarray, blocks: np.ndarray) -> None:
        job = self._job.pack(
            llr=np.ascontiguousarray(np.maximum(np.minimum(llr, self._limits), -self._limits)),
            places=np.ascontiguousarray(blocks, np.int64),
            codewords=len(blocks) * self._sizes.codewords,
        )
        self._remainders[blocks] = 0
        _run(job, self._sizes, llr.itemsize, self._machine)
        job.resumes = True
        if self._sizes.has_crc:
            self.valid[blocks] = self._remainders[blocks] == 0
            self._decide(blocks[self.valid[blocks] & ~self._passed[blocks].all(1)])
            self.moments[VARIANCE, self.valid] = 0

    def _decide(self, blocks: np.ndarray) -> None:
        """Harden the means of blocks whose CRC holds, though some parity checks fail."""
        if len(blocks):
            self.signs[blocks] = signs = np.where(self.signs[blocks] > 0, 1.0, -1.0)
            self.moments[:, blocks] = qam_moments(signs.reshape(len(blocks), -1, self._job.bits))

    def forget(self, blocks: np.ndarray) -> None:
        super().forget(blocks)
        self._messages[blocks] = 0 if self._sizes.fixed_point else 1  # LLRs, or ratios
