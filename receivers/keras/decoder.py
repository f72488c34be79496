"""The 5G decoders of Sionna 1.2, with the fused CPU kernel for every call that it can serve."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ..detection.tensor.ops import Tensor
from ..generation import sionna_major, sionna_version
from ..ldpc import framings, graph
from ..ldpc.cpu import kernel
from ..ldpc.framings import SCHEDULES, Rule, check_length, is_sum_product
from ..options import one_of
from .hybrid import hybrid, obstacle, threads

if sionna_major() != 1:
    raise ImportError(f"The Keras decoders need Sionna 1.2; this is Sionna {sionna_version()}")

from sionna.phy import nr
from sionna.phy.fec import ldpc


class _Fused:
    """The kernel for one code and framing. It gives `width` values for each row of LLRs."""

    def __init__(
        self, encoder: Any, framing: graph.Framing, dtype: Any, schedule: str, width: int
    ) -> None:
        self._table = graph.tabulate(encoder, framing, dtype.size)
        self._blocks, self._has_crc = len(framing.lengths), framing.syndromes is not None
        self._dtype, self._layered, self._width = dtype, schedule == "layered", width

    def __call__(
        self, llr: Tensor, sionna: Callable[..., Any], num_iter: int, llr_max: float, hard: bool
    ) -> list[Tensor]:
        """Bits or LLRs [..., width], and with a CRC its status [...], as `sionna` gives them."""
        table, batch = self._table, llr.shape[:-1]
        settings = num_iter, self._layered, hard, llr_max

        def run(llr: np.ndarray) -> list[np.ndarray]:
            crc = np.zeros(llr.shape[:-1], np.int32)
            out = np.empty((*crc.shape, self._blocks * table[graph.OUTPUTS]), llr.dtype)
            addresses = (x.ctypes.data for x in (table, llr, out, crc))
            job = kernel.Job(*addresses, crc.size * self._blocks, *settings)
            kernel.decode(job, llr.itemsize, int(table[graph.SIZE]), threads(), 0)
            return [out[..., : self._width], crc == 0][: 1 + self._has_crc]

        specs = [tf.TensorSpec([*batch, self._width], self._dtype), tf.TensorSpec(batch, tf.bool)]
        llr = tf.cast(llr, self._dtype)
        inputs = [tf.stop_gradient(llr) if hard else llr]
        return hybrid(run, lambda x: tf.nest.flatten(sionna(x)), inputs, specs[: 1 + self._has_crc])


class LDPC5GDecoder(ldpc.LDPC5GDecoder):
    """A replacement for `sionna.phy.fec.ldpc.LDPC5GDecoder`, with its arguments and shapes.

    On a CPU and outside XLA, the sum-product rules run in a fused kernel. With `hard_out`, each
    codeword stops as soon as its checks pass. Sionna's own decoder serves every other call, and
    gives the gradient.
    """

    def __init__(
        self,
        encoder: Any,
        cn_update: Rule = "boxplus-phi",
        vn_update: Rule = "sum",
        cn_schedule: Any = "flooding",
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = 20,
        llr_max: float = 20.0,
        v2c_callbacks: Any = None,
        c2v_callbacks: Any = None,
        prune_pcm: bool = True,
        return_state: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        rules, callbacks = (cn_update, vn_update, cn_schedule), (v2c_callbacks, c2v_callbacks)
        outputs, rest = (hard_out, return_infobits), (prune_pcm, return_state, precision)
        super().__init__(encoder, *rules, *outputs, num_iter, llr_max, *callbacks, *rest, **kwargs)
        self._fused, self._decides = None, hard_out
        plain = isinstance(cn_schedule, str) and not (any(callbacks) or return_state)
        if plain and is_sum_product(cn_update, vn_update):
            framing = framings.of_codeword(encoder, return_infobits)
            width = encoder.k if return_infobits else encoder.n
            self._fused = _Fused(encoder, framing, self.rdtype, cn_schedule, width)

    def call(self, llr_ch: Tensor, /, *, num_iter: Any = None, msg_v2c: Any = None) -> Any:
        """Decode LLRs log(P(1) / P(0)) [..., n] to bits or LLRs."""
        check_length(llr_ch.shape, self.encoder.n)
        count = tf.get_static_value(self.num_iter if num_iter is None else num_iter)
        limit, theirs = tf.get_static_value(self.llr_max), super().call
        if (
            self._fused is None
            or not count
            or limit is None
            or msg_v2c is not None
            or (limit > kernel.LARGEST_LLR and not self._decides)
            or obstacle(llr_ch)
        ):
            return theirs(llr_ch, num_iter=num_iter, msg_v2c=msg_v2c)
        settings = int(count), min(float(limit), kernel.LARGEST_LLR), self._decides
        return self._fused(llr_ch, lambda x: theirs(x, num_iter=num_iter), *settings)[0]


class TBDecoder(nr.TBDecoder):
    """A replacement for `sionna.phy.nr.TBDecoder`, with its arguments and shapes.

    One kernel descrambles, decodes and checks the CRC, wherever `LDPC5GDecoder` would use it.

    Args:
        cn_schedule: "flooding", as in Sionna, or "layered".
    """

    def __init__(
        self,
        encoder: Any,
        num_bp_iter: int = 20,
        cn_update: Rule = "boxplus-phi",
        vn_update: Rule = "sum",
        precision: str | None = None,
        *,
        cn_schedule: str = "flooding",
        **kwargs: Any,
    ) -> None:
        one_of("cn_schedule", cn_schedule, SCHEDULES)
        super().__init__(encoder, num_bp_iter, cn_update, vn_update, precision, **kwargs)
        code, rules = encoder.ldpc_encoder, {"cn_update": cn_update, "vn_update": vn_update}
        framings.set_schedule(self, encoder, cn_schedule, num_bp_iter, **rules, precision=precision)
        whole, each = encoder.tb_crc_encoder, encoder.cb_crc_encoder
        self._checks = [
            (whole, self.tb_size + whole.crc_length),
            *[(each, code.k)] * (each is not None),
        ]
        self._fused, self._iterations = None, num_bp_iter
        self._users, width = encoder.num_tx, self.tb_size - max(encoder.k_padding, 0)
        if is_sum_product(cn_update, vn_update) and num_bp_iter:
            framing = framings.of_transport_block(encoder, tf.ones([1, self._users, encoder.n]))
            self._fused = _Fused(code, framing, self.rdtype, cn_schedule, width)

    def call(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Decode LLRs [..., num_tx, n] to bits [..., num_tx, k] and CRC status [..., num_tx]."""
        check_length(inputs.shape, self.n)
        theirs = super().call
        if not tf.executing_eagerly():
            # Sionna shares these with the encoder, and would rebuild them inside this graph.
            with tf.init_scope():
                for crc, length in self._checks:
                    crc.build([length])
        whole = self._users == 1 or inputs.shape[-2:-1] == [self._users]
        if self._fused is None or not whole or obstacle(inputs):
            return tuple(theirs(inputs))
        bits, valid = self._fused(inputs, theirs, self._iterations, 20.0, True)
        return bits, valid
