"""A multi-user uplink in which one draw of bits, channel and noise serves every receiver."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..receivers.stats import warn
from .config import LinkConfig
from .framework import Tensor, framework
from .receiver_config import ReceiverConfig

framework()  # explains a wrong Sionna before the imports below fail

from sionna.phy import mimo, utils  # noqa: E402

from .channel import Channel  # noqa: E402
from .covariance import lmmse_estimator, measure  # noqa: E402
from .detectors import Ours, detector  # noqa: E402
from .mixed import Mixed  # noqa: E402
from .rounds import cancelling, sionnas_loop  # noqa: E402
from .waveforms import Ofdm, Pusch  # noqa: E402


class Draw(NamedTuple):
    """Slots, before any Eb/N0 is chosen. All have the batch as their first dimension."""

    bits: Tensor  # [batch, blocks, k]
    x: Tensor  # the transmitted grid
    h: Tensor
    signal: Tensor  # y without noise
    noise: Tensor  # of unit variance

    def slot(self, index: int) -> "Draw":
        return Draw(*(x[index : index + 1] for x in self))


class Reception(NamedTuple):
    bits: Tensor  # [batch, blocks, k]
    x_hat: Tensor = None  # from an equalizer
    no_eff: Tensor = None
    status: Tensor = None  # from one of ours; see `Stats`


class IteratedReception(NamedTuple):
    """Of a receiver with several rounds. `x_hat`, `no_eff` and `status` are the first's."""

    bits: Tensor
    x_hat: Tensor
    no_eff: Tensor
    status: Tensor
    valid: np.ndarray | None  # [batch, blocks], whether its checks passed; Sionna's loop has none
    rounds: np.ndarray  # [batch]


_BUILT = (  # the attributes that `Uplink.__init__` sets
    *("link", "device", "waveform", "resource_grid", "stream_management", "_fw", "_channel"),
    *("_estimator", "_decoders", "_zero", "_no_at_0_db", "_default", "_receive"),
)


def _rebuilt(kind: type["Uplink"], *arguments: Any) -> "Uplink":
    copy = kind.__new__(kind)
    Uplink.__init__(copy, *arguments)
    return copy


class Uplink:
    """Transmitters, channel and receive chain. It is also a `mc_fun` for Sionna's `sim_ber`.

    Args:
        link: a `LinkConfig`, or its keys as a dict.
        receiver: the name or table of the receiver that a call uses, or a plug-in's callable.
        device: "cpu", "cuda:N", or "auto" for Sionna's default. Sionna's blocks take a resource
            grid only on their own device, so give "auto" to build them around this link.

    Attributes:
        resource_grid, stream_management: Sionna's, to build blocks for this link.

    Example:
        >>> link = Uplink({"channel": "rayleigh", "num_bs_antennas": 16, "num_users": 4})
        >>> slots = link.draw(batch_size=2, seed=1)
        >>> y, no = link.observe(slots, ebno_db=10.0)
        >>> bool((link.receiver("lmmse")(y, slots.h, no).bits == slots.bits).all())
        True
    """

    def __init__(
        self,
        link: LinkConfig | dict[str, Any] | None = None,
        receiver: ReceiverConfig | dict[str, Any] | str = "pjadmm",
        device: str = "cpu",
    ) -> None:
        self.link = LinkConfig.model_validate(link or {})
        self._fw = framework()
        self.device = self._fw.resolve(device)
        with self._settings():
            kind = Pusch if self.link.waveform == "pusch" else Ofdm
            self.waveform: Any = Mixed(kind, self.link) if self.link.mixed else kind(self.link)
            self.resource_grid = self.waveform.grid
            association = np.repeat(np.eye(self.link.num_cells, dtype=int), self.link.num_users, 1)
            self.stream_management = mimo.StreamManagement(association, self.link.streams_per_user)
            self._channel = Channel(self.link, self.resource_grid)
            self._estimator = self.waveform.estimator() if self.link.csi == "ls" else None
            if self.link.csi == "lmmse":
                covariances = measure(self.link, self._channel, self.waveform)
                self._estimator = lmmse_estimator(
                    self.resource_grid, covariances, self.waveform.dmrs
                )
            self._decoders = {self.link.decoder: self._fw.as_deployed(self.waveform.decode)}
            self._zero = self._fw.tensor(np.zeros((), self.link.real_type), self.device)
            bits = np.asarray(self.waveform.num_bits_per_symbol)  # Sionna wants one integer
            rate = int(bits.max()), self.waveform.coderate * float(bits.mean() / bits.max())
            self._no_at_0_db = float(utils.ebnodb2no(0.0, *rate, self.resource_grid))
        self._default = ReceiverConfig.model_validate(receiver)
        self._receive = self.receiver(self._default)
        self._check_prefix()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is built anew, since its chains are closures. Attributes added later are kept."""
        added = {name: value for name, value in vars(self).items() if name not in _BUILT}
        return _rebuilt, (type(self), self.link, self._default, self.device), added

    def _check_prefix(self) -> None:
        prefix, (first, last) = int(self.resource_grid.cyclic_prefix_length), self.link.lags
        if self.link.domain == "time" and prefix < last - first:
            warn(
                f"The cyclic prefix has {prefix} samples, but the channel spans {last - first}. "
                "Symbols leak into each other, so every receiver can have an error floor.",
                UserWarning,
            )

    def _settings(self) -> Any:
        return self._fw.on(self.device, self.link.precision)

    def noise_variance(self, ebno_db: Any) -> Any:
        """As Sionna's `ebnodb2no` gives it for this grid."""
        return self._no_at_0_db * 10.0 ** (-ebno_db / 10)

    def snr_db(self, ebno_db: float) -> float:
        """Symbol energy of one stream over the noise variance of one antenna."""
        return -10 * math.log10(self.noise_variance(ebno_db))

    def draw(self, batch_size: int, seed: int | None = None) -> Draw:
        """Draw slots. A `seed` resets Sionna's random generators first."""
        with self._settings():
            if seed is not None:
                self._fw.seed(seed, self.device)
            x, bits = self.waveform.transmit(int(batch_size))
            signal, h = self._channel(x)
            return Draw(bits, x, h, signal, utils.complex_normal(list(signal.shape)))

    def observe(self, draw: Draw, ebno_db: Any) -> tuple[Tensor, Tensor]:
        """The received grid y, and the noise variance."""
        no = self._zero + self.noise_variance(self._fw.moved(ebno_db, self.device))
        return draw.signal + self._fw.scale(draw.noise, no**0.5), no

    def estimate(self, y: Tensor, h: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        """h_hat and err_var."""
        return (h, self._zero) if self._estimator is None else tuple(self._estimator(y, no))

    def detector(self, receiver: ReceiverConfig | dict[str, Any] | str) -> Any:
        """A new `Detector` for this link."""
        chosen = ReceiverConfig.model_validate(receiver)
        chosen.check_against(self.link)
        with self._settings():
            return detector(chosen, self.link, self.waveform, self.stream_management)

    def _decoder(self, name: str) -> Any:
        if name not in self._decoders:
            with self._settings():
                self._decoders[name] = self._fw.as_deployed(self.waveform.decoder(name))
        return self._decoders[name]

    def receiver(self, receiver: ReceiverConfig | dict[str, Any] | str) -> Callable[..., Any]:
        """A receive chain `(y, h, no)`. An optional `lap()` follows each stage of each round.

        Its keyword `estimate` takes a result of `Uplink.estimate`, so that chains can share one.
        Its attribute `block` is our equalizer, if it has one.
        """
        chosen = ReceiverConfig.model_validate(receiver)
        equalize, demap = built = self.detector(chosen)
        finish = None
        if chosen.iterates:
            with self._settings():
                build = sionnas_loop if chosen.is_sionnas_loop(self.link) else cancelling
                finish = build(chosen, self, built)
            equalize = equalize.first if isinstance(equalize, Ours) else equalize
        equalize = self._fw.as_deployed(equalize, chosen.takes_tensor_path(self.device))
        demap = demap and self._fw.as_deployed(demap)
        decode, estimator = self._decoder(chosen.decoder_on(self.link)), self._estimator
        if self.link.csi == "ls" and chosen.is_stock(self.link):
            with self._settings():
                estimator = self.waveform.estimator(stock=True)

        def receive(
            y: Tensor,
            h: Tensor,
            no: Tensor,
            lap: Callable[[], None] = lambda: None,
            *,
            estimate: tuple[Tensor, Tensor] | None = None,
        ) -> Reception | IteratedReception:
            if estimate is None:
                estimate = (h, self._zero) if estimator is None else estimator(y, no)
            h_hat, err_var = estimate
            lap()
            soft = equalize(y, h_hat, err_var, no)
            lap()
            llr = demap(*soft[:2]) if len(soft) > 1 else soft[0]
            lap()
            if finish:
                bits, valid, rounds = finish((y, h_hat, err_var, no), llr, lap, *soft[3:])
                first = Reception(bits, *soft[:3]) if len(soft) > 1 else Reception(bits)
                return IteratedReception(*first, valid, rounds)
            bits = decode(llr)
            lap()
            return Reception(bits, *soft) if len(soft) > 1 else Reception(bits)

        receive.block = getattr(built.equalize, "block", None)  # type: ignore[attr-defined]
        return receive

    def __call__(self, batch_size: int, ebno_db: Any) -> tuple[Tensor, Tensor]:
        """Sent and decoded bits [batch_size, blocks, k] of a fresh draw."""
        draw = self.draw(batch_size)
        y, no = self.observe(draw, ebno_db)
        return draw.bits, self._receive(y, draw.h, no).bits
