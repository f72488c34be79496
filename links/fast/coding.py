"""Holds the replacements for Sionna's encoder, demapper and decoders."""

from sionna.phy import mapping, nr
from sionna.phy.fec import ldpc
from torch import Tensor

from ...receivers.ldpc.code import Settings
from ...receivers.ldpc.cpu.kernel import LARGEST_LLR
from ...receivers.ldpc.framings import SIONNAS_LLR_MAX, repeats
from ...receivers.support.arrays import numpy_unless_on_gpu
from ...receivers.torch import demapper
from ...receivers.torch.decoding import (
    CODEWORDS,
    TRANSPORT_BLOCKS,
    CodewordKernel,
    Fused,
    TransportKernel,
)
from ...receivers.torch.encoder import ENCODING, FastEncoder, Versions
from ...receivers.torch.propagation import Propagation
from .swap import Declined, Function, Swap, Trial, decline_if, is_finite, noise, with_values

Decoded = Tensor | tuple[Tensor, Tensor]

_TRIED_ITERATIONS = 2
_LEAST_NO, _LARGEST_NO = 1e-20, 1e9  # beyond these, Sionna's LLRs overflow or are only rounding


def _encoder(*_: object) -> Function:
    fast = FastEncoder()

    def call(block: ldpc.LDPC5GEncoder, bits: Tensor, /, *, rv: Versions = None) -> Tensor:
        decline_if(fast.why_not(block, bits))
        return fast(block, bits, rv)

    return call


def _encoder_trials(block: ldpc.LDPC5GEncoder, *_: object, **__: object) -> list[Trial]:
    bits = noise(block.dtype, block.device, 2, block.k) > 0
    return [Trial((block, bits.to(block.dtype)))]


def _demapper(block: mapping.Demapper, _: Function) -> Function:
    if not demapper.has_standard_points(block.constellation):
        raise Declined(demapper.NO_SQUARE_QAM)
    return _demap


def _demap(block: mapping.Demapper, y: Tensor, no: Tensor, prior: Tensor | None = None) -> Tensor:
    choice = demapper.choose_demapper("auto", block, y, no, prior)
    decline_if(choice.slow_reason)
    variances = numpy_unless_on_gpu(no)
    least, largest = float(variances.min()), float(variances.max())
    if not max(float(block._no_threshold), _LEAST_NO) <= least <= largest <= _LARGEST_NO:
        raise Declined("no is 0, huge or no number")
    if not is_finite(numpy_unless_on_gpu(y)):
        raise Declined("y has a NaN or Inf")
    llr = demapper.demap(choice, block, y, no)
    return (llr > 0).to(llr.dtype) if block._logits2llrs._hard_out else llr


def _demapper_trials(block: mapping.Demapper, *_: object, **__: object) -> list[Trial]:
    y = noise(block.cdtype, block.device, 2, 64)
    return [Trial((block, y, y.real.new_tensor(0.5 + float(block._no_threshold))))]


def _check_numbers(decoder: ldpc.LDPCBPDecoder, llr: Tensor, state: Tensor | None = None) -> None:
    """Decline what has no answer of its own, where Sionna's follows from its arithmetic."""
    largest = numpy_unless_on_gpu(llr.amax(-1))
    fillers = decoder.encoder.k_filler if isinstance(decoder, ldpc.LDPC5GDecoder) else 0
    if not largest.all() and llr.count_nonzero(-1).min() <= fillers:
        raise Declined("all LLRs of a codeword are 0")
    # A kernel takes a NaN as an erased bit, where Sionna passes it on.
    clipped = numpy_unless_on_gpu(llr) if decoder.llr_max is None else largest.clip(-1, 1)
    if not is_finite(clipped) or (state is not None and not is_finite(numpy_unless_on_gpu(state))):
        raise Declined("an LLR is NaN, or is infinite and not clipped")


def _llrs(decoder: ldpc.LDPCBPDecoder, length: int) -> Tensor:
    return 2 * noise(decoder.dtype, decoder.device, 1, length)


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
        _check_numbers(block, llr_ch, msg_v2c)
        return propagation(block, llr_ch, count, msg_v2c)

    return call


def _soft_trial(decoder: ldpc.LDPCBPDecoder, length: int) -> list[Trial]:
    """Soft values show more than decisions do."""
    soft = with_values(decoder, _hard_out=False, _num_iter=_TRIED_ITERATIONS)
    return [Trial((soft, _llrs(decoder, length)))]


def _is_layered(decoder: ldpc.LDPC5GDecoder) -> bool:
    """Return whether a plain sum-product decoder is layered, and not flooding.

    Others are left to `_any_decoder`. So are all soft values, since these differ between our two
    kernels by more than they do between two of Sionna's decoders.
    """
    propagation = Propagation(decoder)
    special = decoder._v2c_callbacks or decoder._c2v_callbacks or decoder.return_state
    is_sum_product = propagation.rule is not None and not propagation.rule.min_sum
    is_clipped = decoder.llr_max is not None and 0 < decoder.llr_max <= LARGEST_LLR
    is_plain = is_sum_product and is_clipped and decoder._hard_out and not decoder._harq_mode
    if special or not is_plain or propagation.layer not in (decoder.num_cns, decoder.encoder.z):
        raise Declined("its LDPC5GDecoder is not a plain sum-product decoder")
    if repeats(decoder.encoder):
        raise Declined("its encoder repeats bits, of which Sionna's decoder takes only the first")
    return propagation.layer < decoder.num_cns


def _backend(kernel: Fused, llr: Tensor, settings: Settings) -> str:
    """Name the kernel of the LLRs' device."""
    choice = kernel.choose("auto", llr, settings)
    decline_if(choice.slow_reason)
    return choice.backend


def _5g_decoder(decoder: ldpc.LDPC5GDecoder, _: Function) -> Function:
    kernel = CodewordKernel(decoder, _is_layered(decoder))

    def call(
        block: ldpc.LDPC5GDecoder,
        llr_ch: Tensor,
        /,
        *,
        rv: Versions = None,
        num_iter: int | None = None,
        msg_v2c: Tensor | None = None,
    ) -> Tensor:
        if llr_ch.shape[-1] != block.encoder.n or rv is not None or msg_v2c is not None:
            raise Declined("it has a state, or LLRs of another length")
        settings = kernel.settings(block, block.num_iter if num_iter is None else int(num_iter))
        backend = _backend(kernel, llr_ch, settings)
        _check_numbers(block, llr_ch)
        return kernel.decode(backend, llr_ch, settings)

    return call


def _transport_decoder(decoder: nr.TBDecoder, _: Function) -> Function:
    inner = decoder._decoder
    if inner.llr_max != SIONNAS_LLR_MAX:
        raise Declined("its LDPC5GDecoder has an llr_max of its own")
    kernel = TransportKernel(decoder._tb_encoder, decoder.dtype, _is_layered(inner))

    def call(block: nr.TBDecoder, inputs: Tensor) -> tuple[Tensor, Tensor]:
        shape = block._tb_encoder.num_tx, block.n
        if inputs.shape[-2:] != shape and (1, inputs.shape[-1]) != shape:
            raise Declined("the LLRs have not the shape [..., num_tx, n]")
        inner = block._decoder
        settings = kernel.settings(inner.num_iter)._replace(hard_out=inner._hard_out)
        backend = _backend(kernel, inputs, settings)
        _check_numbers(inner, inputs)
        return kernel.decode(backend, inputs, settings)

    return call


def _transport_decoder_trials(block: nr.TBDecoder, *_: object, **__: object) -> list[Trial]:
    """The soft values of noise show each step but the CRC. The word of zeros has one that holds."""
    llr = 2 * noise(block.dtype, block.device, 1, block._tb_encoder.num_tx, block.n)
    zeros = -5 - llr.abs()
    if block._descrambler is not None:
        zeros = block._descrambler(zeros)

    def trial(inputs: Tensor, hard_out: bool) -> Trial:
        inner = with_values(block._decoder, _num_iter=_TRIED_ITERATIONS, _hard_out=hard_out)
        return Trial((with_values(block, _modules=block._modules | {"_decoder": inner}), inputs))

    return [trial(llr, False), trial(zeros, True)]


SWAPS = (
    Swap(ENCODING, _encoder, _encoder_trials, 0.0),
    Swap(demapper.DEMAPPING, _demapper, _demapper_trials),
    Swap(
        CODEWORDS._replace(owner=ldpc.LDPCBPDecoder),
        _any_decoder,
        lambda block, *_, **__: _soft_trial(block, block.num_vns),
        1e-3,
    ),
    Swap(
        CODEWORDS,
        _5g_decoder,
        lambda block, *_, **__: _soft_trial(block, block.encoder.n),
        1e-3,
        has_inner=True,
    ),
    Swap(TRANSPORT_BLOCKS, _transport_decoder, _transport_decoder_trials, 1e-3),
)
