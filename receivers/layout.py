"""Defines where the data symbols and each receiver's streams sit in Sionna's OFDM tensors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .plan import Plan
from .support.arrays import Array, DeviceTable, host, zeros
from .support.saving import State
from .support.shapes import Shape, check_received, equal, fits

if TYPE_CHECKING:
    from sionna.phy.mimo import StreamManagement
    from sionna.phy.ofdm import PilotPattern, ResourceGrid


class Layout:
    """Holds the index tables for one resource grid and stream management, in plain NumPy.

    Args:
        mask: [num_tx, num_streams_per_tx, num_ofdm_symbols, num_effective_subcarriers], nonzero
            on pilots.
        subcarriers: FFT bins of the effective subcarriers.
        association: [num_rx, num_tx, num_streams_per_tx], nonzero where a receiver detects.
        pilots: Sionna's `PilotPattern`, or the real and imaginary parts of its pilots.

    Attributes:
        symbols: the OFDM symbols that carry any data. All their REs are solved.
        cells: the data symbols' places in the flattened mask.
        columns: [num_rx, streams], each receiver's interferers and then its own streams.
        order: takes [num_rx * own streams * solved REs] to [streams * data symbols]; None if the
            two are the same.
        known_index, pilot_index: [num_rx, columns, symbols, subcarriers]; see `known_symbols`. The
            second is None unless a pilot or a null lies on another stream's data.
    """

    def __init__(
        self,
        mask: ArrayLike,
        subcarriers: ArrayLike,
        fft_size: int,
        association: ArrayLike,
        pilots: PilotPattern | Sequence[ArrayLike] | None = None,
    ) -> None:
        self.mask = np.asarray(mask) != 0
        self.subcarriers = np.asarray(subcarriers, np.int64)
        self.fft_size = int(fft_size)
        self.association = np.asarray(association) != 0
        self.num_rx = len(self.association)
        self.num_tx, self.num_streams_per_tx, self.num_symbols, self.width = self.mask.shape
        self.num_streams = self.num_tx * self.num_streams_per_tx

        wanted = self._checked_association()
        self.columns = np.argsort(wanted, axis=1, kind="stable")
        self.num_own = int(wanted[0].sum())
        self.num_interferers = self.num_streams - self.num_own

        self.symbols = np.flatnonzero(~self.mask.all((0, 1, 3)))
        self.cells = np.flatnonzero(~self.mask)
        self._cells = DeviceTable(self.cells)
        self.num_data_symbols = len(self.cells) // self.num_streams
        self.output_shape = self.num_tx, self.num_streams_per_tx, self.num_data_symbols
        is_data = ~self.mask[:, :, self.symbols].reshape(self.num_streams, -1)
        self.order = self._output_order(is_data)

        self._pilots = None if is_data.all() else pilots
        self.known_index = self._known_index(is_data)
        self.pilot_index = None
        if self._pilots is not None:
            self.pilot_index = np.maximum(self.known_index - len(self.cells), 0)

    def _checked_association(self) -> np.ndarray:
        """Return the association as [num_rx, streams], if it is valid."""
        if self.association.shape[1:] != self.mask.shape[:2]:
            raise ValueError(
                "stream_management must have the resource grid's [num_tx, num_streams_per_tx] = "
                f"{list(self.mask.shape[:2])}, got {list(self.association.shape[1:])}"
            )
        wanted = self.association.reshape(self.num_rx, self.num_streams)
        if np.any(wanted.sum(0) != 1):
            raise ValueError(
                "stream_management must give each stream to exactly one receiver, but its streams "
                f"have {wanted.sum(0).tolist()} receivers. A transmitter's streams are shared out "
                "among its receivers, so num_streams_per_tx must be a multiple of their number."
            )
        return wanted

    def _output_order(self, is_data: np.ndarray) -> np.ndarray | None:
        """Return `order`, for `is_data` [streams, solved REs]."""
        rows = np.argsort(self.columns[:, self.num_interferers :].ravel())
        places = np.stack([np.flatnonzero(stream) for stream in is_data])
        order = (rows[:, None] * is_data.shape[1] + places).ravel()
        return None if np.array_equal(order, np.arange(is_data.size)) else order

    def _known_index(self, is_data: np.ndarray) -> np.ndarray:
        """Index into all data symbols, then one unknown symbol, then all pilots."""
        unknown = len(self.cells)
        index = np.full(is_data.shape, unknown)
        if self._pilots is not None:
            pilots = unknown + np.cumsum(self.mask).reshape(self.mask.shape)
            index = pilots[:, :, self.symbols].reshape(is_data.shape)
        index[is_data] = np.arange(unknown)
        index = index.reshape(self.num_streams, -1, self.width)[self.columns]
        # A receiver knows the pilots of other cells, but nothing of their data.
        theirs = index[:, : self.num_interferers]
        theirs[...] = np.maximum(theirs, unknown)
        return index

    def __getstate__(self) -> State:
        return {
            name: getattr(self, name)
            for name in ("mask", "subcarriers", "fft_size", "association", "_pilots")
        }

    def __setstate__(self, state: State) -> None:
        given = (state[name] for name in ("mask", "subcarriers", "fft_size", "association"))
        Layout.__init__(self, *given, pilots=state.get("_pilots"))  # type: ignore[misc]

    def pilots(self) -> Array | None:
        """Return the pilots as they are now, if they lie on other streams' data."""
        if self._pilots is None:
            return None
        if isinstance(self._pilots, Sequence | np.ndarray):
            real, imag = self._pilots
            return np.asarray(real) + 1j * np.asarray(imag)
        return self._pilots.pilots

    def plans(self, plan: Plan) -> list[Plan]:
        """Derive each receiver's plan from that of all streams, or just one if they agree."""
        plans = [plan.of_streams(own[self.num_interferers :].tolist()) for own in self.columns]
        return plans[:1] if len(set(plans)) == 1 else plans

    def on_grid(self, x: Array, fill: float = 0.0) -> Array:
        """Map [slots, streams * data symbols] to [slots, streams, symbols, subcarriers]."""
        grid = zeros(x, len(x), self.mask.size)
        if fill:
            grid += fill
        grid[:, self._cells.on_device_of(x)] = x
        return grid.reshape(len(x), self.num_streams, self.num_symbols, self.width)

    def arranged(self, x: Array, order: Array | None) -> Array:
        """Give a solver's output Sionna's shape, given `self.order` on its device.

        LLRs keep the bits of a symbol together.
        """
        solved = self.num_streams * len(self.symbols) * self.width
        each = math.prod(x.shape[1:]) // solved
        if order is not None:
            x = x.reshape(x.shape[0], solved, each)[:, order]
        shape = x.shape[0], self.num_tx, self.num_streams_per_tx, self.num_data_symbols * each
        return x if x.shape == shape else x.reshape(shape)

    @classmethod
    def of(
        cls,
        resource_grid: ResourceGrid,
        stream_management: StreamManagement,
        with_pilots: bool = True,
    ) -> Layout:
        for name, value, needs, wanted in (
            ("resource_grid", resource_grid, "pilot_pattern", "ResourceGrid"),
            ("stream_management", stream_management, "stream_association", "StreamManagement"),
        ):
            if not hasattr(value, needs):
                raise TypeError(f"{name} must be a Sionna {wanted}, got {type(value).__name__}")
        return cls(
            host(resource_grid.pilot_pattern.mask),
            resource_grid.effective_subcarrier_ind,
            resource_grid.fft_size,
            stream_management.stream_association,
            resource_grid.pilot_pattern if with_pilots else None,
        )

    def to_config(self) -> dict[str, object]:
        """Return the JSON-ready arguments that rebuild this layout."""
        config: dict[str, object] = {}
        if self._pilots is not None:
            values = np.asarray(self.pilots())
            config["pilots"] = [values.real.tolist(), values.imag.tolist()]
        return config | {
            "mask": self.mask.astype(int).tolist(),
            "subcarriers": self.subcarriers.tolist(),
            "fft_size": self.fft_size,
            "association": self.association.astype(int).tolist(),
        }

    def check_prior(self, prior: Shape, batch: int | None, bits: int, points: bool) -> bool:
        """Return whether it holds logits of the points, as it may if `points`, and not LLRs."""
        streams = batch, self.num_tx, self.num_streams_per_tx
        llrs = [*streams, self.num_data_symbols * bits]
        logits = [*streams, self.num_data_symbols, 2**bits]
        if equal(prior, llrs) or (points and equal(prior, [*streams, self.num_data_symbols, bits])):
            return False
        if points and equal(prior, logits):
            return True
        last = ", num_points" if points else " * num_bits_per_symbol"
        raise ValueError(
            "prior must have shape [batch_size, num_tx, num_streams_per_tx, "
            f"num_data_symbols{last}] = {logits if points else llrs}, got {list(prior)}"
        )

    def check(self, y: Shape, h_hat: Shape, err_var: Shape, no: Shape) -> None:
        """Check the shapes of an equalizer's inputs."""
        check_received(y, no, self.num_rx, self.num_symbols, self.fft_size)
        full = [*y[:3], self.num_tx, self.num_streams_per_tx, self.num_symbols, self.width]
        # One channel may serve the whole batch, all symbols or all subcarriers.
        if len(h_hat) != 7 or not equal(h_hat[1:5], full[1:5]) or not fits(h_hat, full):
            raise ValueError(
                "h_hat must have shape [batch_size, num_rx, num_rx_ant, num_tx, "
                f"num_streams_per_tx, num_ofdm_symbols, num_effective_subcarriers] = {full} to "
                f"agree with y, the StreamManagement and the ResourceGrid; got {list(h_hat)}"
            )
        if not fits(err_var, full):
            raise ValueError(f"err_var must broadcast to h_hat's {full}, got {list(err_var)}")
