"""Gives the 5G decoders of Sionna 1.2 the fused CPU kernel, for every call that it can serve."""

from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from ..detection.tensor.ops import Tensor
from ..ldpc import framings
from ..ldpc.cpu import launch
from ..ldpc.cpu.kernel import LARGEST_LLR
from ..ldpc.cpu.launch import Settings
from ..ldpc.framings import SIONNAS_LLR_MAX, Framing, Rule, check_length, is_sum_product
from ..ldpc.options import FLOODING, check_fixed_call, check_fixed_options, schedule_of
from ..support.installed import sionna_major, sionna_version
from ..support.keywords import strict_keywords
from ..support.saving import Rebuilt
from .hybrid import Path, hybrid, machine, why_no_kernel

if sionna_major() != 1:
    raise ImportError(f"The Keras decoders need Sionna 1.2; this is Sionna {sionna_version()}")

from sionna.phy import nr
from sionna.phy.fec import ldpc

Callbacks = Sequence[Callable[..., Tensor]] | None


class _Fused:
    """Runs the kernel for one code and framing. It gives `width` values for each row of LLRs."""

    def __init__(
        self,
        encoder: ldpc.LDPC5GEncoder,
        framing: Framing,
        dtype: tf.DType,
        width: int,
        fixed_point: bool,
    ) -> None:
        self._table = launch.table_for(encoder, framing, dtype.size, fixed_point)
        self._has_crc = framing.syndromes is not None
        self._dtype = dtype
        self._width = width

    def __call__(
        self, llr: Tensor, settings: Settings, sionna: Callable[[Tensor], Tensor], path: Path
    ) -> list[Tensor]:
        """Return bits or LLRs [..., width] and any CRC's status [...], as `sionna` does."""

        decode = launch.Launch(self._table, settings)
        threads = machine()

        def kernel(llr: np.ndarray) -> list[np.ndarray]:
            found = decode(llr, threads)
            values = found.values[..., : self._width]
            return [values, found.remainders == 0] if self._has_crc else [values]

        batch = llr.shape[:-1]
        specs = [tf.TensorSpec([*batch, self._width], self._dtype)]
        if self._has_crc:
            specs.append(tf.TensorSpec(batch, tf.bool))
        llr = tf.cast(llr, self._dtype)
        inputs = [tf.stop_gradient(llr) if settings.hard_out else llr]
        return hybrid(kernel, lambda x: tf.nest.flatten(sionna(x)), inputs, specs, path)


class _Decoder(Rebuilt):
    _tables = ("_fused", "_path")
    _fixed_point = False
    _kernel_schedule: str | None  # None if the options are beyond the kernel
    _path: Path | None = None

    @property
    def on_kernel(self) -> Tensor:
        """Return whether the last call ran the kernel. In a `tf.function`, return it from there."""
        return self._path and self._path.on_kernel


@strict_keywords
class LDPC5GDecoder(_Decoder, ldpc.LDPC5GDecoder):
    """Replaces `sionna.phy.fec.ldpc.LDPC5GDecoder`, with its arguments and shapes.

    On a CPU and outside XLA, the sum-product rules run in a fused kernel. With `hard_out`, each
    codeword stops as soon as its checks pass. Sionna's own decoder serves every other call, and
    gives the gradient.

    Args:
        fixed_point: whether to decode in 16-bit integers, with the layered schedule. That is
            several times as fast and loses under 0.1 dB, but runs only in the kernel.
    """

    def __init__(
        self,
        encoder: ldpc.LDPC5GEncoder,
        cn_update: Rule = "boxplus-phi",
        vn_update: Rule = "sum",
        cn_schedule: str | Tensor = FLOODING,
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = 20,
        llr_max: float = 20.0,
        v2c_callbacks: Callbacks = None,
        c2v_callbacks: Callbacks = None,
        prune_pcm: bool = True,
        return_state: bool = False,
        precision: str | None = None,
        *,
        fixed_point: bool = False,
        **kwargs: object,
    ) -> None:
        if fixed_point or cn_schedule is FLOODING:
            cn_schedule = schedule_of(cn_schedule, fixed_point)
        if fixed_point:
            check_fixed_options(
                num_iter,
                llr_max,
                cn_update,
                vn_update,
                v2c_callbacks=v2c_callbacks,
                c2v_callbacks=c2v_callbacks,
                return_state=return_state,
            )
        super().__init__(
            encoder,
            cn_update=cn_update,
            vn_update=vn_update,
            cn_schedule=cn_schedule,
            hard_out=hard_out,
            return_infobits=return_infobits,
            num_iter=num_iter,
            llr_max=llr_max,
            v2c_callbacks=v2c_callbacks,
            c2v_callbacks=c2v_callbacks,
            prune_pcm=prune_pcm,
            return_state=return_state,
            precision=precision,
            **kwargs,
        )
        self._decides = hard_out
        special = v2c_callbacks or c2v_callbacks or return_state
        served = is_sum_product(cn_update, vn_update) and not special
        self._kernel_schedule = cn_schedule if served and isinstance(cn_schedule, str) else None
        self._fixed_point = fixed_point
        self._build_tables()

    def _build_tables(self) -> None:
        self._fused = None
        if self._kernel_schedule:
            encoder = self.encoder
            framing = framings.of_codeword(encoder, self._return_infobits)
            width = encoder.k if self._return_infobits else encoder.n
            self._fused = _Fused(encoder, framing, self.rdtype, width, self._fixed_point)

    @tf.autograph.experimental.do_not_convert
    def call(
        self, llr_ch: Tensor, /, *, num_iter: int | Tensor = None, msg_v2c: Tensor = None
    ) -> Tensor:
        """Decode LLRs log(P(1) / P(0)) [..., n] to bits or LLRs."""
        check_length(llr_ch.shape, self.encoder.n)
        count = tf.get_static_value(self.num_iter if num_iter is None else num_iter)
        limit = tf.get_static_value(self.llr_max)
        theirs = super().call
        self._path = Path()
        if self._fixed_point:
            check_fixed_call(count, limit, {"msg_v2c": msg_v2c}, why_no_kernel(llr_ch))
        if (
            self._fused is None
            or not count
            or limit is None
            or msg_v2c is not None
            or (limit > LARGEST_LLR and not self._decides)
            or why_no_kernel(llr_ch)
        ):
            return theirs(llr_ch, num_iter=num_iter, msg_v2c=msg_v2c)
        layered = self._kernel_schedule == "layered"
        settings = Settings(int(count), layered, self._decides, min(float(limit), LARGEST_LLR))
        (output,) = self._fused(
            llr_ch, settings, lambda x: theirs(x, num_iter=num_iter), self._path
        )
        return output


@strict_keywords
class TBDecoder(_Decoder, nr.TBDecoder):
    """Replaces `sionna.phy.nr.TBDecoder`, with its arguments and shapes.

    One kernel descrambles, decodes and checks the CRC, wherever `LDPC5GDecoder` would use it.

    Args:
        cn_schedule: "flooding", as in Sionna, or "layered".
        fixed_point: as for `LDPC5GDecoder`.
    """

    def __init__(
        self,
        encoder: nr.TBEncoder,
        num_bp_iter: int = 20,
        cn_update: Rule = "boxplus-phi",
        vn_update: Rule = "sum",
        precision: str | None = None,
        *,
        cn_schedule: str = FLOODING,
        fixed_point: bool = False,
        **kwargs: object,
    ) -> None:
        cn_schedule = schedule_of(cn_schedule, fixed_point)
        if fixed_point:
            check_fixed_options(num_bp_iter, SIONNAS_LLR_MAX, cn_update, vn_update)
        super().__init__(encoder, num_bp_iter, cn_update, vn_update, precision, **kwargs)
        rules = {"cn_update": cn_update, "vn_update": vn_update}
        framings.set_schedule(self, encoder, cn_schedule, num_bp_iter, **rules, precision=precision)

        # Each CRC, with the length of its words
        self._checks = [(encoder.tb_crc_encoder, self.tb_size + encoder.tb_crc_encoder.crc_length)]
        if encoder.cb_crc_encoder is not None:
            self._checks.append((encoder.cb_crc_encoder, encoder.ldpc_encoder.k))
        self._iterations = num_bp_iter
        self._users = encoder.num_tx
        served = is_sum_product(cn_update, vn_update) and num_bp_iter
        self._kernel_schedule = cn_schedule if served else None
        self._fixed_point = fixed_point
        self._build_tables()

    def _build_tables(self) -> None:
        self._fused = None
        if self._kernel_schedule:
            encoder = self._tb_encoder
            framing = framings.of_transport_block(encoder)
            width = self.tb_size - max(encoder.k_padding, 0)
            self._fused = _Fused(
                encoder.ldpc_encoder, framing, self.rdtype, width, self._fixed_point
            )

    @tf.autograph.experimental.do_not_convert
    def call(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Decode LLRs [..., num_tx, n] to bits [..., num_tx, k] and CRC status [..., num_tx]."""
        check_length(inputs.shape, self.n)
        theirs = super().call
        self._path = Path()
        if not tf.executing_eagerly():
            # Sionna shares these with the encoder, and would rebuild them inside this graph.
            with tf.init_scope():
                for crc, length in self._checks:
                    crc.build([length])
        whole = self._users == 1 or inputs.shape[-2:-1] == [self._users]
        if self._fixed_point:
            unknown = None if whole else "the LLRs are not known to have an axis of num_tx users"
            check_fixed_call(
                self._iterations, SIONNAS_LLR_MAX, {}, why_no_kernel(inputs) or unknown
            )
        if self._fused is None or not whole or why_no_kernel(inputs):
            return tuple(theirs(inputs))
        layered = self._kernel_schedule == "layered"
        settings = Settings(self._iterations, layered, hard_out=True, llr_max=SIONNAS_LLR_MAX)
        bits, valid = self._fused(inputs, settings, theirs, self._path)
        return bits, valid
