"""Where the data symbols and each receiver's streams sit in Sionna's OFDM tensors."""

from typing import Any

import numpy as np

from .host import host
from .plan import Plan
from .shapes import Shape, equal, fits


class Layout:
    """Index tables for one resource grid and stream management, in plain NumPy.

    Args:
        mask: [num_tx, num_streams_per_tx, num_ofdm_symbols, num_effective_subcarriers], nonzero
            on pilots.
        subcarriers: FFT bins of the effective subcarriers.
        association: [num_rx, num_tx, num_streams_per_tx], nonzero where a receiver detects.
        pilots: Sionna's `PilotPattern`, or the real and imaginary parts of its pilots.
    """

    def __init__(
        self, mask: Any, subcarriers: Any, fft_size: int, association: Any, pilots: Any = None
    ) -> None:
        self.mask = np.asarray(mask) != 0
        self.subcarriers = np.asarray(subcarriers, np.int64)
        self.fft_size = int(fft_size)
        self.association = np.asarray(association) != 0
        self.num_rx = len(self.association)
        self.num_tx, self.num_streams_per_tx, self.num_symbols, self.width = self.mask.shape
        if self.association.shape[1:] != self.mask.shape[:2]:
            raise ValueError(
                "stream_management must have the resource grid's [num_tx, num_streams_per_tx] = "
                f"{list(self.mask.shape[:2])}, got {list(self.association.shape[1:])}"
            )
        num_streams = self.num_tx * self.num_streams_per_tx
        wanted = self.association.reshape(self.num_rx, num_streams)

        # The OFDM symbols that carry any data; all their REs are solved.
        self.symbols = np.flatnonzero(~self.mask.all((0, 1, 3)))
        data = ~self.mask[:, :, self.symbols].reshape(num_streams, -1)
        # Per receiver: its interferers, then its own streams.
        self.columns = np.argsort(wanted, axis=1, kind="stable")
        if np.any(wanted.sum(0) != 1):
            raise ValueError(
                "stream_management must give each stream to exactly one receiver, but its streams "
                f"have {wanted.sum(0).tolist()} receivers. A transmitter's streams are shared out "
                "among its receivers, so num_streams_per_tx must be a multiple of their number."
            )
        self.cells = np.flatnonzero(~self.mask)  # of the data symbols
        self.num_own = int(wanted[0].sum())
        self.num_interferers = num_streams - self.num_own
        # Takes [num_rx * own streams * solved REs] to [num_streams * data symbols]; None if equal.
        rows = np.argsort(self.columns[:, self.num_interferers :].ravel())
        places = np.stack([np.flatnonzero(stream) for stream in data])
        order = (rows[:, None] * data.shape[1] + places).ravel()
        same = np.array_equal(order, np.arange(num_streams * data.shape[1]))
        self.order = None if same else order
        self.output_shape = (self.num_tx, self.num_streams_per_tx, places.shape[1])

        # Where a pilot or a null lies on another stream's data, it is a known symbol.
        self._pilots: Any = pilots if pilots is not None and not data.all() else None
        self.pilot_index = None  # [num_rx, symbols, width, columns] into the pilots; -1 on data
        if self._pilots is not None:
            index = np.where(self.mask, np.cumsum(self.mask).reshape(self.mask.shape) - 1, -1)
            index = index[:, :, self.symbols].reshape(num_streams, -1, self.width)
            self.pilot_index = np.ascontiguousarray(index[self.columns].transpose(0, 2, 3, 1))
        # [num_rx, columns, symbols, width] into [streams * data symbols], or just past its end
        own = np.full(data.shape, places.size)
        own[data] = np.arange(places.size)
        self.data_index = own.reshape(num_streams, -1, self.width)[self.columns]
        self.data_index[:, : self.num_interferers] = places.size

    def pilots(self) -> Any:
        """As they are now, since Sionna's mapper also reads them on every call."""
        if hasattr(self._pilots, "pilots"):
            return self._pilots.pilots
        return np.asarray(self._pilots[0]) + 1j * np.asarray(self._pilots[1])

    def plans(self, plan: Plan) -> list[Plan]:
        """From the plan of all streams, that of each receiver; just one if they agree."""
        plans = [plan.of_streams(own[self.num_interferers :].tolist()) for own in self.columns]
        return plans[:1] if len(set(plans)) == 1 else plans

    @classmethod
    def of(cls, resource_grid: Any, stream_management: Any) -> "Layout":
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
            resource_grid.pilot_pattern,
        )

    def to_config(self) -> dict[str, Any]:
        """JSON-ready arguments that rebuild this layout."""
        config: dict[str, Any] = {}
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
        *first, symbols = batch, *self.output_shape
        llrs, logits = [*first, symbols * bits], [*first, symbols, 2**bits]
        if equal(prior, llrs) or (points and equal(prior, [*first, symbols, bits])):
            return False
        if points and equal(prior, logits):
            return True
        last, wanted = (", num_points", logits) if points else (" * num_bits_per_symbol", llrs)
        raise ValueError(
            "prior must have shape [batch_size, num_tx, num_streams_per_tx, "
            f"num_data_symbols{last}] = {wanted}, got {list(prior)}"
        )

    def check(self, y: Shape, h_hat: Shape, err_var: Shape, no: Shape) -> None:
        """Check the shapes of an equalizer's inputs."""
        if not equal(y, [None, self.num_rx, None, self.num_symbols, self.fft_size]) or y[2] == 0:
            raise ValueError(
                "y must have shape [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size] = "
                f"[*, {self.num_rx}, *, {self.num_symbols}, {self.fft_size}], got {list(y)}"
            )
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
        if len(no) > 3 or not fits(no, y[: len(no)]):
            raise ValueError(
                f"no must have shape [batch_size, num_rx, num_rx_ant] = {list(y[:3])} or only "
                f"its first dimensions, got {list(no)}"
            )
