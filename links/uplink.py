"""Simulates an uplink in which one draw of bits, channel and noise serves every receiver."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..receivers.interfaces import Lap, Observation
from ..receivers.layout import Layout
from ..receivers.options import one_of
from ..receivers.stats import warn
from .config import CSI, FIXED_POINT, LinkConfig
from .framework import Block, Tensor, framework
from .receiver_config import IRC, ReceiverConfig

framework()  # explains a wrong Sionna before the imports below fail

from sionna.phy import mimo, utils  # noqa: E402

from ..receivers.feedback.loop import Rounds  # noqa: E402
from .channel import Channel  # noqa: E402
from .covariance import lmmse_estimator, measure  # noqa: E402
from .detectors import Deployed, Detector, detector  # noqa: E402
from .interferers import Interferers  # noqa: E402
from .measuring import Measuring, Start, Textbook, adaptive  # noqa: E402
from .mixed import Mixed, joined  # noqa: E402
from .mmse_pic_loop import MmsePicLoop  # noqa: E402
from .rounds import cancelling  # noqa: E402
from .waveforms import Decoder, Estimator, Ofdm, Pusch, Waveform  # noqa: E402

Named = ReceiverConfig | Mapping[str, object] | str | Callable[..., object]  # a receiver


class Draw(NamedTuple):
    """Holds slots, before any Eb/N0 is chosen. All have the batch as their first dimension."""

    bits: Tensor  # [batch, blocks, k]
    x: Tensor  # the transmitted grid
    h: Tensor
    signal: Tensor  # y without noise
    noise: Tensor  # of unit variance, plus the signal of any interferers

    def slot(self, index: int) -> "Draw":
        return Draw(*(x[index : index + 1] for x in self))


class Reception(NamedTuple):
    bits: Tensor  # [batch, blocks, k]
    x_hat: Tensor = None  # from an equalizer
    no_eff: Tensor = None
    status: Tensor = None  # from one of ours; see `Stats`


class IteratedReception(NamedTuple):
    """Holds the result of a receiver with several rounds.

    `x_hat`, `no_eff` and `status` are the first's.
    """

    bits: Tensor
    x_hat: Tensor
    no_eff: Tensor
    status: Tensor
    valid: np.ndarray | None  # [batch, blocks], whether its checks passed; Sionna's loop has none
    rounds: np.ndarray  # [batch]


_Stages = Callable[[Start, Lap], Reception | IteratedReception]


class Chain:
    """Estimates the channel, detects, demaps and decodes.

    Attributes:
        block: our equalizer, if it has one.
    """

    def __init__(
        self,
        estimator: Estimator | None,
        zero: Tensor,
        stages: _Stages,
        block: Block | None,
        measuring: Measuring | None = None,
    ) -> None:
        self.block = block
        self._measuring = measuring
        self._estimator = estimator
        self._zero = zero
        self._stages = stages

    def __call__(
        self,
        y: Tensor,
        h: Tensor,
        no: Tensor,
        lap: Lap = lambda: None,
        *,
        estimate: tuple[Tensor, Tensor] | None = None,
    ) -> Reception | IteratedReception:
        """`lap()` follows each stage of each round.

        `estimate` takes a result of `Uplink.estimate`, so that chains can share one. The chain then
        measures no noise and no interference.
        """
        if estimate is not None:
            start = Start(Observation(y, *estimate, no))
        elif self._measuring:
            start = self._measuring(y, h, no)
        else:
            estimate = (h, self._zero) if self._estimator is None else self._estimator(y, no)
            start = Start(Observation(y, *estimate, no))
        lap()
        return self._stages(start, lap)


_BUILT = (  # the attributes that `Uplink.__init__` sets
    *("link", "device", "waveform", "resource_grid", "stream_management", "_fw", "_channel"),
    *("_estimators", "_decoders", "_zero", "_no_at_0_db", "_default", "_receive"),
    *("_sionnas_lmmse", "_interferers"),
)


def _rebuilt(kind: type["Uplink"], link: LinkConfig, receiver: Named, device: str) -> "Uplink":
    copy = kind.__new__(kind)
    Uplink.__init__(copy, link, receiver, device)
    return copy


class Uplink:
    """Simulates the transmitters, the channel and a receive chain.

    It is also a `mc_fun` for Sionna's `sim_ber`.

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
        link: LinkConfig | Mapping[str, object] | None = None,
        receiver: Named = "pjadmm",
        device: str = "cpu",
    ) -> None:
        self.link = LinkConfig.model_validate(link or {})
        self._fw = framework()
        self.device = self._fw.resolve(device)
        with self._settings():
            kind = Pusch if self.link.waveform == "pusch" else Ofdm
            self.waveform: Waveform | Mixed = (
                Mixed(kind, self.link) if self.link.mixed else kind(self.link)
            )
            self.resource_grid = self.waveform.grid
            association = np.repeat(np.eye(self.link.num_cells, dtype=int), self.link.num_users, 1)
            self.stream_management = mimo.StreamManagement(association, self.link.streams_per_user)
            self._channel = Channel(self.link, self.resource_grid)
            self._interferers = None
            if self.link.interferers:
                self._interferers = Interferers(self.link, self.resource_grid)
            self._estimators: dict[str, Estimator | None] = {}
            self._decoders = {self.link.decoder: self._fw.as_deployed(self.waveform.decode)}
            self._zero = self._fw.tensor(np.zeros((), self.link.real_type), self.device)
            self._no_at_0_db = self._noise_at_0_db()
        self._estimator(self.link.csi)
        self._default = ReceiverConfig.model_validate(receiver)
        self._receive = self.receiver(self._default)
        self._check_prefix()

    @cached_property
    def _sionnas_lmmse(self) -> Estimator:
        covariances = measure(self.link, self._channel, self.waveform)
        return lmmse_estimator(self.resource_grid, covariances, self.waveform.dmrs)

    def _new_estimator(self, csi: str) -> Estimator | None:
        self.link.check_pilots(one_of("csi", csi, CSI))
        if csi == "lmmse":
            stock = self._sionnas_lmmse
            if self._fw.name != "torch":
                return stock
            from .shared_filter import SharedFilter

            return SharedFilter(stock, self.resource_grid, self.link.num_bs_antennas)
        if csi == "adaptive":
            if self._fw.name != "torch":
                raise ValueError(
                    'csi = "adaptive" needs Sionna 2, which runs on Torch; with TensorFlow, take '
                    '"ls" or "lmmse"'
                )
            return self._fw.blocks().AdaptiveChannelEstimator(self.resource_grid)
        return self.waveform.estimator() if csi == "ls" else None

    def _estimator(self, csi: str) -> Estimator | None:
        if csi not in self._estimators:
            with self._settings():
                self._estimators[csi] = self._new_estimator(csi)
        return self._estimators[csi]

    def _noise_at_0_db(self) -> float:
        # Sionna wants one number of bits per symbol, so the rate allows for the users with fewer.
        bits = np.asarray(self.waveform.num_bits_per_symbol)
        rate = self.waveform.coderate * float(bits.mean() / bits.max())
        return float(utils.ebnodb2no(0.0, int(bits.max()), rate, self.resource_grid))

    def __reduce__(self) -> tuple[object, ...]:
        """A copy is built anew, since its chains are closures. Attributes added later are kept."""
        added = {name: value for name, value in vars(self).items() if name not in _BUILT}
        return _rebuilt, (type(self), self.link, self._default, self.device), added

    def _check_prefix(self) -> None:
        prefix = int(self.resource_grid.cyclic_prefix_length)
        first, last = self.link.lags
        if self.link.domain == "time" and prefix < last - first:
            warn(
                f"The cyclic prefix has {prefix} samples, but the channel spans {last - first}. "
                "Symbols leak into each other, so every receiver can have an error floor.",
                UserWarning,
            )

    def _settings(self) -> AbstractContextManager[None]:
        return self._fw.on(self.device, self.link.precision)

    def noise_variance(self, ebno_db: float | Tensor) -> Tensor:
        """Return the noise variance that Sionna's `ebnodb2no` gives for this grid."""
        return self._no_at_0_db * 10.0 ** (-ebno_db / 10)

    def snr_db(self, ebno_db: float) -> float:
        """Return the symbol energy of one stream over the noise variance of one antenna."""
        return -10 * math.log10(self.noise_variance(ebno_db))

    def draw(self, batch_size: int, seed: int | None = None) -> Draw:
        """Draw slots. A `seed` resets Sionna's random generators first."""
        with self._settings():
            if seed is not None:
                self._fw.seed(seed, self.device)
            x, bits = self.waveform.transmit(int(batch_size))
            signal, h = self._channel(x)
            noise = utils.complex_normal(list(signal.shape))
            if self._interferers:
                noise = noise + self._interferers(int(batch_size))
            return Draw(bits, x, h, signal, noise)

    def observe(self, draw: Draw, ebno_db: float | Tensor) -> tuple[Tensor, Tensor]:
        """Return the received grid y, and the variance of its thermal noise."""
        no = self._zero + self.noise_variance(self._fw.moved(ebno_db, self.device))
        return draw.signal + self._fw.scale(draw.noise, no**0.5), no

    def estimate(
        self, y: Tensor, h: Tensor, no: Tensor, csi: str | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return h_hat and err_var, for the link's `csi` unless another is given."""
        estimator = self._estimator(csi or self.link.csi)
        return (h, self._zero) if estimator is None else tuple(estimator(y, no))

    def detector(self, receiver: Named) -> Detector:
        """Build a new `Detector` for this link."""
        chosen = ReceiverConfig.model_validate(receiver)
        chosen.check_against(self.link)
        with self._settings():
            return detector(chosen, self.link, self.waveform, self.stream_management)

    def _decoder(self, name: str) -> Decoder:
        if name not in self._decoders:
            with self._settings():
                self._decoders[name] = self._fw.as_deployed(self.waveform.decoder(name))
        return self._decoders[name]

    def _once(self, receiver: ReceiverConfig, deployed: Deployed) -> _Stages:
        decode = self._decoder(receiver.decoder_on(self.link))

        def stages(start: Start, lap: Lap) -> Reception:
            found = deployed.detect(start.given, keep=False)
            lap()
            llr = deployed.demap(found)
            lap()
            bits = decode(llr)
            lap()
            return Reception(bits, found.x_hat, found.no_eff, found.status)

        return stages

    def _in_rounds(self, receiver: ReceiverConfig, built: Detector, deployed: Deployed) -> _Stages:
        loop: Rounds | MmsePicLoop
        with self._settings():
            if receiver.is_sionnas_loop(self.link) and not isinstance(self.waveform, Mixed):
                loop = MmsePicLoop(receiver, self.link, self.waveform, built, deployed)
            else:
                layout = Layout.of(self.resource_grid, self.stream_management)
                estimator = None
                if receiver.csi_on(self.link) == "adaptive":
                    block: Block = self._estimator("adaptive")
                    estimator = block.data_aided(layout, self.waveform.num_bits_per_symbol)
                parts = self.waveform, layout, built, deployed, estimator
                loop = cancelling(receiver, self.link, *parts)

        def stages(start: Start, lap: Lap) -> IteratedReception:
            given = start.given
            renew = None if receiver.data_pilots is False else start.renew
            outcome = loop(given, lap, renew) if isinstance(loop, Rounds) else loop(given, lap)
            return IteratedReception(
                bits=joined([self._fw.constant(bits, given.no) for bits in outcome.bits]),
                x_hat=outcome.first.x_hat,
                no_eff=outcome.first.no_eff,
                status=outcome.first.status,
                valid=outcome.valid if outcome.valid.shape[1] else None,
                rounds=outcome.rounds,
            )

        return stages

    def _measuring(self, receiver: ReceiverConfig) -> Measuring | None:
        if not receiver.measures_on(self.link):
            return None
        csi = receiver.csi_on(self.link)
        if csi == "adaptive":
            layout = Layout.of(self.resource_grid, self.stream_management)
            block: Block = self._estimator(csi)
            rejecting = block.rejecting(layout, self.waveform.num_bits_per_symbol)
            return adaptive(
                rejecting, receiver.rejects_on(self.link), receiver.knows_no is not False
            )
        textbook = Textbook(self.resource_grid)
        if receiver.name == IRC:
            return textbook.irc(knows_h=csi == "perfect")
        return textbook.told_measured_noise(partial(self.estimate, csi=csi))

    def receiver(self, receiver: Named) -> Chain:
        """Build a receive chain `(y, h, no)`."""
        chosen = ReceiverConfig.model_validate(receiver)
        if chosen.decoder_on(self.link) == FIXED_POINT and self.device != "cpu":
            raise ValueError(
                f'decoder = "{FIXED_POINT}" runs only on a CPU; on {self.device}, take "layered"'
            )
        built = self.detector(chosen)
        deployed = Deployed(built, chosen.takes_tensor_path(self.device))
        if chosen.iterates:
            stages = self._in_rounds(chosen, built, deployed)
        else:
            stages = self._once(chosen, deployed)
        csi = chosen.csi_on(self.link)
        estimator = self._estimator(csi)
        if csi == "ls" and chosen.is_stock(self.link):
            with self._settings():
                estimator = self.waveform.estimator(stock=True)
        if csi == "lmmse" and chosen.is_stock(self.link):
            estimator = self._sionnas_lmmse
        block = getattr(built.equalize, "block", None)
        return Chain(estimator, self._zero, stages, block, self._measuring(chosen))

    def __call__(self, batch_size: int, ebno_db: float | Tensor) -> tuple[Tensor, Tensor]:
        """Return the sent and decoded bits [batch_size, blocks, k] of a fresh draw."""
        draw = self.draw(batch_size)
        y, no = self.observe(draw, ebno_db)
        return draw.bits, self._receive(y, draw.h, no).bits
