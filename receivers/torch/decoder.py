"""Implements Sionna's 5G decoders, with a kernel for every call that one can serve."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..ldpc import framings
from ..ldpc.combining import summed
from ..ldpc.framings import SIONNAS_LLR_MAX, Rule, check_length, is_sum_product, repeats
from ..ldpc.options import FLOODING, check_fixed_call, check_fixed_options, schedule_of
from ..options import one_of
from ..support.installed import part_name, sionna_major, wrong_framework
from ..support.keywords import strict_keywords
from .block import Direct, Movable
from .dispatch import Choice, choose, why_not
from .guard import Guarded

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from sionna.phy import nr
from sionna.phy.fec import ldpc

from ..ldpc.low_rates import constructor_of
from .decoding import CODEWORDS, TRANSPORT_BLOCKS, CodewordKernel, TransportKernel
from .propagation import ONLY_PLAIN_ON_TRITON, Propagation

Callbacks = Sequence[Callable[..., Tensor]] | None
BACKENDS = ("auto", "numba", "triton", "sionna")


class _Chooses(Guarded, Movable, Direct):
    """Keeps a decoder's choice of a backend. List it before one of Sionna's decoders."""

    _tables: tuple[str, ...] = (*Guarded._tables, "_fused", "stats")
    _borrows = True
    _backend = "auto"
    _fixed_point = False
    _kernel_schedule: str | None  # None if the options are beyond the kernel
    stats: Choice | None = None

    def _set_backend(self, backend: str, fixed_point: bool) -> None:
        self._backend = one_of("backend", backend, BACKENDS)
        self._fixed_point = fixed_point
        if fixed_point and backend in ("triton", "sionna"):
            raise ValueError(
                f'fixed_point=True runs only in the CPU kernel, but it has backend="{backend}"; '
                "leave one of them out"
            )

    def _record(self, choice: Choice) -> None:
        if not torch.compiler.is_compiling():
            vars(self)["stats"] = choice  # Sionna's `__setattr__` takes its time

    @property
    def slow_reason(self) -> str | None:
        """Say why Sionna's own code served the last eager call; None if a kernel did."""
        return None if self.stats is None else self.stats.slow_reason


def _may_take_edges(backend: str, llr: Tensor) -> bool:
    """Return whether the CPU's kernel for the other rules comes into question."""
    return llr.is_cpu and backend != "triton"


class _OnEdges(ldpc.LDPCBPDecoder):
    """Listed after Sionna's 5G decoder, it gets the LLRs once that has undone the rate matching."""

    _propagation: Propagation
    _backend: str
    _record: Callable[[Choice], None]
    _why_altered: Callable[[], str | None]

    def call(
        self, llr_ch: Tensor, /, *, num_iter: int | None = None, msg_v2c: Tensor | None = None
    ) -> Tensor | tuple[Tensor, Tensor]:
        if _may_take_edges(self._backend, llr_ch):  # or else the choice has been made
            count = self.num_iter if num_iter is None else int(num_iter)
            choice = self._propagation.choose(
                self._backend, self, llr_ch, count, msg_v2c, self._why_altered()
            )
            self._record(choice)
            if choice.backend == "numba":
                return self._propagation(self, llr_ch, count, msg_v2c)
        return super().call(llr_ch, num_iter=num_iter, msg_v2c=msg_v2c)


@strict_keywords
class LDPC5GDecoder(_Chooses, ldpc.LDPC5GDecoder, _OnEdges):
    """Replaces `sionna.phy.fec.ldpc.LDPC5GDecoder`, with its arguments and shapes.

    The sum-product rule runs in a kernel on a CPU and on a GPU, with `cn_schedule` "flooding" or
    "layered". With `hard_out`, each codeword stops there as soon as its checks pass. On a CPU, the
    min-sum rules, the state and HARQ have a kernel too. A kernel takes a NaN as an erased bit.
    Sionna's code serves the other calls, such as those with a gradient or with callbacks. If our
    encoder repeats bits, their LLRs are added first.

    Args:
        fixed_point: whether to decode in 16-bit integers, with the layered schedule. That is
            several times as fast and loses under 0.1 dB, but runs only on a CPU.
        backend: "auto" takes the kernel of the block's device where that can serve the call, and
            else Sionna's code. "numba", "triton" and "sionna" take that one, or raise an error.

    Attributes:
        stats: after a call, `stats.backend` is the one that ran, and `stats.reason` says why.
    """

    encoder: ldpc.LDPC5GEncoder
    num_iter: int
    llr_max: float | None
    _scope = CODEWORDS._replace(live=(*CODEWORDS.live, "_llr_max", "_hard_out"))
    _tables = (*_Chooses._tables, "_propagation", "_repeats")

    def __init__(
        self,
        encoder: ldpc.LDPC5GEncoder,
        cn_update: Rule = "boxplus-phi",
        vn_update: Rule = "sum",
        cn_schedule: str | Tensor = FLOODING,
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = 20,
        llr_max: float | None = 20.0,
        v2c_callbacks: Callbacks = None,
        c2v_callbacks: Callbacks = None,
        prune_pcm: bool = True,
        return_state: bool = False,
        harq_mode: bool = False,
        precision: str | None = None,
        device: str | None = None,
        *,
        fixed_point: bool = False,
        backend: str = "auto",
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
                harq_mode=harq_mode,
            )
        is_repeated = isinstance(encoder, ldpc.LDPC5GEncoder) and repeats(encoder)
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
            prune_pcm=False if is_repeated else prune_pcm,
            return_state=return_state,
            harq_mode=harq_mode,
            precision=precision,
            device=device,
            **kwargs,
        )
        special = v2c_callbacks or c2v_callbacks or return_state or harq_mode
        served = is_sum_product(cn_update, vn_update) and not special
        self._kernel_schedule = cn_schedule if served and isinstance(cn_schedule, str) else None
        self._set_backend(backend, fixed_point)
        self._build_tables()

    def _build_tables(self) -> None:
        self._repeats = repeats(self.encoder)
        self._propagation = Propagation(self)
        self._fused = None
        if self._kernel_schedule:
            self._fused = CodewordKernel(
                self, self._kernel_schedule == "layered", self._fixed_point
            )
        self._start_guard()

    def build(self, input_shape: Sequence[int], **kwargs: object) -> None:
        check_length(input_shape, self.encoder.n)
        super().build(input_shape, **kwargs)

    def call(
        self, llr_ch: Tensor, /, *, num_iter: int | None = None, **kwargs: object
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Decode LLRs log(P(1) / P(0)) [..., n]; `kwargs` are Sionna's `rv` and `msg_v2c`.

        Returns:
            Bits or LLRs [..., k], or [..., n] without `return_infobits`.
        """
        check_length(llr_ch.shape, self.encoder.n)
        if self._repeats:
            rows = llr_ch.reshape(-1, self.encoder.n)
            total = summed(rows, self.encoder.out_int, self.encoder.n_cb_comp)
            llr_ch = total.reshape(llr_ch.shape)
        count = self.num_iter if num_iter is None else int(num_iter)
        altered = self._why_altered() if self._fused else None
        if self._fixed_point:
            llr_ch = llr_ch.detach() if self._hard_out else llr_ch
            check_fixed_call(count, self.llr_max, kwargs, altered or why_not("numba", llr_ch))
        plain = all(value is None for value in kwargs.values())
        has_second_kernel = _may_take_edges(self._backend, llr_ch)
        if self._fused and plain:
            settings = self._fused.settings(self, count)
            choice = self._fused.choose(
                self._backend, llr_ch, settings, not has_second_kernel, altered
            )
            self._record(choice)
            if choice.backend != "sionna":
                return self._fused.decode(choice.backend, llr_ch, settings)
        elif not has_second_kernel:
            self._record(
                choose(self._backend, [llr_ch], "sionna", why_not_triton=ONLY_PLAIN_ON_TRITON)
            )
        return ldpc.LDPC5GDecoder.call(self, llr_ch, num_iter=num_iter, **kwargs)


_WITH_OUR_DECODER = constructor_of(nr.TBDecoder, LDPC5GDecoder=LDPC5GDecoder)


@strict_keywords
class TBDecoder(_Chooses, nr.TBDecoder):
    """Replaces `sionna.phy.nr.TBDecoder`, with its arguments and shapes.

    With a sum-product rule, a kernel descrambles, decodes and checks the CRC, on a CPU and on a
    GPU. Other rules, and codes that repeat bits, go through our `LDPC5GDecoder`. It has that
    block's `stats`.

    Args:
        cn_schedule: "flooding", as in Sionna, or "layered".
        fixed_point, backend: as for `LDPC5GDecoder`.
    """

    n: int
    _decoder: ldpc.LDPC5GDecoder
    _scope = TRANSPORT_BLOCKS

    def __init__(
        self,
        encoder: nr.TBEncoder,
        num_bp_iter: int = 20,
        cn_update: Rule = "boxplus-phi",
        vn_update: Rule = "sum",
        precision: str | None = None,
        device: str | None = None,
        *,
        cn_schedule: str = FLOODING,
        fixed_point: bool = False,
        backend: str = "auto",
        **kwargs: object,
    ) -> None:
        cn_schedule = schedule_of(cn_schedule, fixed_point)
        if fixed_point:
            check_fixed_options(num_bp_iter, SIONNAS_LLR_MAX, cn_update, vn_update)
        place = {"precision": precision, "device": device}
        is_repeated = isinstance(encoder, nr.TBEncoder) and repeats(encoder.ldpc_encoder)
        construct = _WITH_OUR_DECODER if is_repeated else nr.TBDecoder.__init__
        construct(self, encoder, num_bp_iter, cn_update, vn_update, **place, **kwargs)
        rules = {"cn_update": cn_update, "vn_update": vn_update}
        has_kernel = is_sum_product(cn_update, vn_update) and not is_repeated
        if has_kernel:
            framings.set_schedule(self, encoder, cn_schedule, num_bp_iter, **rules, **place)
        else:
            inner = LDPC5GDecoder(
                encoder.ldpc_encoder,
                cn_update,
                vn_update,
                cn_schedule,
                num_iter=num_bp_iter,
                precision=precision,
                device=device,
                fixed_point=fixed_point,
                backend=backend,
            )
            setattr(self, part_name(self, ldpc.LDPC5GDecoder), inner)
        self._users = encoder.num_tx
        self._kernel_schedule = cn_schedule if has_kernel and num_bp_iter else None
        self._set_backend(backend, fixed_point)
        self._build_tables()

    def _build_tables(self) -> None:
        self._fused = None
        if self._kernel_schedule:
            layered = self._kernel_schedule == "layered"
            self._fused = TransportKernel(self._tb_encoder, self.dtype, layered, self._fixed_point)
        self._start_guard()

    def build(self, input_shape: Sequence[int]) -> None:
        check_length(input_shape, self.n)

    def call(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Decode LLRs [..., num_tx, n] to bits [..., num_tx, k] and CRC status [..., num_tx]."""
        check_length(inputs.shape, self.n)
        if inputs.numel() % (self._users * self.n):
            raise ValueError(
                f"the LLRs must have shape [..., num_tx, n] with the encoder's num_tx = "
                f"{self._users}; got {list(inputs.shape)}"
            )
        altered = self._why_altered() if self._fused else None
        if self._fixed_point:
            inputs = inputs.detach()
            check_fixed_call(
                self._decoder.num_iter, SIONNAS_LLR_MAX, {}, altered or why_not("numba", inputs)
            )
        if self._fused:
            settings = self._fused.settings(0 if altered else self._decoder.num_iter)
            choice = self._fused.choose(self._backend, inputs, settings, why_altered=altered)
            self._record(choice)
            if choice.backend != "sionna":
                return self._fused.decode(choice.backend, inputs, settings)
            return super().call(inputs)

        bits, passed = super().call(inputs)
        if not isinstance(self._decoder, LDPC5GDecoder):
            reason = "it has no iterations, or Sionna's own inner decoder"
            self._record(choose(self._backend, [inputs], "sionna", why_no_kernel=reason))
        elif not torch.compiler.is_compiling():
            self.stats = self._decoder.stats
        return bits, passed
