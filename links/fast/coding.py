"""Holds the replacements for Sionna's encoder, demapper and decoders."""

from sionna.phy import mapping, nr
from sionna.phy.fec import ldpc
from torch import Tensor

from ...receivers.ldpc.code import Settings
from ...receivers.ldpc.framings import SIONNAS_LLR_MAX
from ...receivers.torch import demapper
from ...receivers.torch.decoding import CodewordKernel, Fused, TransportKernel
from ...receivers.torch.encoder import FastEncoder, Versions
from ...receivers.torch.propagation import Propagation
from .swap import Declined, Function, Swap, Trial, decline_if, noise

Decoded = Tensor | tuple[Tensor, Tensor]


def _code() -> ldpc.LDPC5GEncoder:
    """Build a code with fillers, punctured bits and the interleaver."""
    return ldpc.LDPC5GEncoder(50, 132, 4)


def _encoder(*_: object) -> Function:
    fast = FastEncoder()

    def call(block: ldpc.LDPC5GEncoder, bits: Tensor, /, *, rv: Versions = None) -> Tensor:
        decline_if(fast.why_not(block, bits))
        return fast(block, bits, rv)

    return call


def _encoder_trials() -> list[Trial]:
    inputs = _code(), 1.0 * (noise(3, 50, real=True) > 0)
    return [Trial(inputs), Trial(inputs, {"rv": [0, 3]})]


def _demap(block: mapping.Demapper, y: Tensor, no: Tensor, prior: Tensor | None = None) -> Tensor:
    choice = demapper.choose_demapper("auto", block, y, no, prior)
    decline_if(choice.slow_reason)
    llr = demapper.demap(choice, block, y, no)
    return (llr > 0).to(llr.dtype) if block._logits2llrs._hard_out else llr


def _demapper_trials() -> list[Trial]:
    inputs = noise(2, 9), 0.1 + noise(1, real=True).abs()
    blocks = mapping.Demapper("app", "qam", 4), mapping.Demapper("maxlog", "qam", 6)
    return [Trial((block, *inputs)) for block in blocks]


def _any_decoder(decoder: ldpc.LDPCBPDecoder, _: Function) -> Function:
    propagation = Propagation(decoder)

    def call(
        block: ldpc.LDPCBPDecoder,
        llr_ch: Tensor,
        /,
        *,
        num_iter: int | None = None,
        msg_v2c: Tensor | None = None,
    ) -> Decoded:
        count = block.num_iter if num_iter is None else int(num_iter)
        decline_if(propagation.choose("auto", block, llr_ch, count, msg_v2c).slow_reason)
        return propagation(block, llr_ch, count, msg_v2c)

    return call


def _any_decoder_trials() -> list[Trial]:
    soft = {"hard_out": False, "num_iter": 2, "return_state": True}
    code = _code()
    trials = []
    for rule, schedule in (("offset-minsum", "layered"), ("boxplus-phi", "flooding")):
        block = ldpc.LDPC5GDecoder(code, rule, cn_schedule=schedule, **soft)
        state = noise(2, block.num_edges, real=True)
        trials.append(Trial((block, 2 * noise(2, block.num_vns, real=True)), {"msg_v2c": state}))
    return trials


def _is_layered(decoder: ldpc.LDPC5GDecoder) -> bool:
    """Return whether a plain sum-product decoder is layered, and not flooding.

    Others are left to `_any_decoder`.
    """
    propagation = Propagation(decoder)
    special = decoder._v2c_callbacks or decoder._c2v_callbacks or decoder.return_state
    if propagation.rule is None or propagation.rule.min_sum or special or decoder._harq_mode:
        raise Declined
    if propagation.layer not in (decoder.num_cns, decoder.encoder.z):
        raise Declined
    return propagation.layer < decoder.num_cns


def _backend(kernel: Fused, llr: Tensor, settings: Settings) -> str:
    """Name the kernel of the LLRs' device.

    `_any_decoder` serves what this declines, or gives the reason.
    """
    choice = kernel.choose("auto", llr, settings)
    if choice.slow_reason:
        raise Declined
    return choice.backend


def _5g_decoder(decoder: ldpc.LDPC5GDecoder, _: Function) -> Function:
    kernel = CodewordKernel(decoder, _is_layered(decoder))

    def call(
        block: ldpc.LDPC5GDecoder,
        llr_ch: Tensor,
        /,
        *,
        num_iter: int | None = None,
        **others: object,
    ) -> Tensor:
        if llr_ch.shape[-1] != block.encoder.n or any(x is not None for x in others.values()):
            raise Declined
        settings = kernel.settings(block, block.num_iter if num_iter is None else int(num_iter))
        return kernel.decode(_backend(kernel, llr_ch, settings), llr_ch, settings)

    return call


def _5g_decoder_trials() -> list[Trial]:
    block = ldpc.LDPC5GDecoder(_code(), hard_out=False, num_iter=2)
    return [Trial((block, 2 * noise(2, 132, real=True)))]


def _transport_decoder(decoder: nr.TBDecoder, _: Function) -> Function:
    kernel = TransportKernel(decoder._tb_encoder, decoder.dtype, _is_layered(decoder._decoder))

    def call(block: nr.TBDecoder, inputs: Tensor) -> tuple[Tensor, Tensor]:
        inner = block._decoder
        shape = block._tb_encoder.num_tx, block.n
        plain = inner.llr_max == SIONNAS_LLR_MAX
        fitting = inputs.shape[-2:] == shape or (1, inputs.shape[-1]) == shape
        if not plain or not fitting:
            raise Declined
        settings = kernel.settings(inner.num_iter)
        return kernel.decode(_backend(kernel, inputs, settings), inputs, settings)

    return call


def _transport_decoder_trials() -> list[Trial]:
    encoder = nr.TBEncoder(40, 160, 0.25, 4, n_rnti=[1, 2], n_id=[7, 7])
    sent = 2 * encoder(1.0 * (noise(2, 2, 40, real=True) > 0)) - 1
    return [Trial((nr.TBDecoder(encoder, 8), 4 * sent + 2 * noise(2, 2, 160, real=True)))]


SWAPS = (
    Swap(ldpc.LDPC5GEncoder, "call", _encoder, _encoder_trials, 0.0),
    Swap(mapping.Demapper, "call", lambda *_: _demap, _demapper_trials),
    Swap(ldpc.LDPCBPDecoder, "call", _any_decoder, _any_decoder_trials, 1e-3),
    Swap(ldpc.LDPC5GDecoder, "call", _5g_decoder, _5g_decoder_trials, 1e-3),
    Swap(nr.TBDecoder, "call", _transport_decoder, _transport_decoder_trials, 0.0),
)
