"""Defines what the rounds need of a detector, a decoder and a channel estimator.

`feedback.loop` knows nothing else of them, so anything that has these methods plugs in.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from .support.arrays import Array, of_slots
from .support.transfer import Pending

# The moments of symbols are an array [3, ...] with these planes. A variance is 0 just where the
# symbol is known.
REAL = 0
IMAG = 1
VARIANCE = 2

Lap = Callable[[], None]  # called after each stage, to time it


class Observation(NamedTuple):
    """Holds the inputs of Sionna's equalizers."""

    y: Array  # [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size]
    h_hat: Array  # [batch, num_rx, num_rx_ant, num_tx, num_streams_per_tx, symbols, subcarriers]
    err_var: Array  # broadcasts to h_hat
    no: Array  # [batch, num_rx, num_rx_ant], or its first dimensions

    def with_all_axes(self) -> "Observation":
        """Return it with seven axes for err_var, and three for no."""
        return self._replace(
            err_var=self.err_var[(None,) * (7 - self.err_var.ndim)],
            no=self.no[(..., *[None] * (3 - self.no.ndim))],
        )

    def of_slots(self, slots: np.ndarray) -> "Observation":
        """Return these batch entries, in rising order. It needs all axes."""
        return Observation(*(of_slots(x, slots) for x in self))


class Detected(NamedTuple):
    """Holds a detector's x_hat and no_eff, or else its LLRs if it demaps by itself."""

    x_hat: Array = None  # [batch, num_tx, num_streams_per_tx, num_data_symbols]
    no_eff: Array = None  # likewise
    llr: Array = None  # [batch, num_tx, num_streams_per_tx, num_data_symbols * bits]
    status: Array = None  # a word for each RE, from a detector of ours; see `Stats`
    systems: Array = None  # whatever it keeps of a first round for the later ones
    pending: Pending | None = None  # what it would have read of a GPU, for the round's one read

    @classmethod
    def of(cls, outputs: Sequence[Array], status: Array = None) -> "Detected":
        if len(outputs) == 1:
            return cls(llr=outputs[0], status=status)
        x_hat, no_eff = outputs
        return cls(x_hat, no_eff, status=status)

    @property
    def outputs(self) -> list[Array]:
        return [self.x_hat, self.no_eff] if self.llr is None else [self.llr]

    def mapped(self, change: Callable[[Array], Array]) -> "Detected":
        """Return it with `change` applied to each of the outputs."""
        if self.llr is None:
            return self._replace(x_hat=change(self.x_hat), no_eff=change(self.no_eff))
        return self._replace(llr=change(self.llr))


class Remainder(NamedTuple):
    """Holds what a later round detects."""

    given: Observation  # with all its axes
    slots: np.ndarray  # those of its batch entries that are wanted
    streams: np.ndarray  # [slots, streams], false where all of a stream is known
    moments: Array  # [3, slots, streams * data symbols]
    informed: bool  # whether symbols that are not known may have other moments than 0 and 1
    systems: Array  # the first round's `Detected.systems`
    origins: np.ndarray  # [slots], their batch entries there; -1 where the estimate is new


class Detector(Protocol):
    def detect_first(self, given: Observation, keep: bool) -> Detected:
        """Detect every stream. `keep` says whether later rounds may follow."""

    def detect_later(self, remainder: Remainder) -> Detected:
        """Detect its slots again. The outputs for known symbols are not read.

        If it gives x_hat and no_eff, the rounds can demap them with the decoder's beliefs.
        """

    def demap(self, detected: Detected) -> Sequence[Array]:
        """Return LLRs [batch, users, num_streams_per_tx, bits] for each code's users."""


class Decoding(Protocol):
    """Holds what a decoder believes of the blocks of one call. They take the users in turn."""

    bits: Array  # [blocks, k or more]
    valid: Array  # [blocks], whether each passes its CRC, or without one its parity checks
    moments: Array  # [3, blocks, symbols of a block]
    signs: Array  # [blocks, n], each coded bit's mean of 1 - 2 b; read only where not valid

    def decode(self, llr: Array, blocks: np.ndarray) -> Array | None:
        """Take LLRs [len(blocks), n]: first of all blocks, then of some that are not valid.

        It carries on from its last messages. If it has combined the LLRs with others, it returns
        the sums.
        """

    def forget(self, blocks: np.ndarray) -> None:
        """Make these not valid, and reset their messages and beliefs to know nothing."""


class Decoder(Protocol):
    k: int  # information bits of a block
    n: int  # coded bits
    bits_per_symbol: int

    def start(self, like: Array, blocks: int) -> Decoding:
        """Start on so many blocks, whose LLRs have the library, precision and device of `like`."""


class SharedPilots(NamedTuple):
    """Describes a grid on which some streams have the same pilots."""

    values: np.ndarray  # [streams, symbols, effective subcarriers]
    pairs: np.ndarray  # [streams, streams], true for those that have the same


class Estimator(Protocol):
    """Estimates the channel again, with the data as pilots. Observations have all their axes."""

    def would_gain(self, given: Observation) -> Array:
        """Return whether a new estimate is worth its cost, as [batch or 1]."""

    def estimate_again(self, given: Observation, moments: Array, wanted: np.ndarray) -> Observation:
        """Renew h_hat and err_var in the `wanted` [batch] slots, and keep the others'."""


@runtime_checkable
class Tracker(Protocol):
    """An `Estimator` may go on to improve the estimates of single streams."""

    def tracked(self, given: Observation, moments: Array, left: np.ndarray) -> Observation:
        """`left` [batch, streams] says which have unknown symbols, so that no GPU is asked."""


# Takes the place of an `Estimator` that needs to know which slots of its call it is given. From
# their batch entries and their moments, it gives their observation, whose y may be new too.
EstimateAgain = Callable[[np.ndarray, Array], Observation]
