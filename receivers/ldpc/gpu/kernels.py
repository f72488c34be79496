"""Holds the decoder's two kernels: from LLRs to posteriors, and from those to the outputs."""

from typing import NamedTuple

import triton
import triton.language as tl

from ... import constants
from ...simt.launching import kernel
from ...simt.tiles import across, any_of, barrier, items, sum_across
from .nodes import LlrLimits, Messages, checks_pass, update_checks, update_variables
from .tables import FEW, FILLER, CodeTables

MIN_PRIOR_VARIANCE = tl.constexpr(constants.MIN_PRIOR_VARIANCE)
CRC_BITS = tl.constexpr(24)  # of the longest


class Feedback(NamedTuple):
    """See `interfaces.Decoding`."""

    moments: tl.tensor  # [3, blocks, symbols]
    signs: tl.tensor  # [blocks, LLRs]


@triton.jit
def _read(
    llr: tl.tensor,
    sources: tl.tensor,
    signs: tl.tensor,
    bounds: tl.tensor,
    channel: tl.tensor,
    variables: tl.int32,
    limit: tl.tensor,
    LANES: tl.constexpr,
) -> None:
    """Undo the scrambling and the rate matching. A NaN is an erasure, and a filler a sure 0."""
    for first in range(0, variables, LANES):
        variable = first + across(LANES)
        live = variable < variables
        source = tl.load(sources + variable, live, -1)
        sent = source >= 0
        x = tl.load(llr + source, sent, 0.0) * tl.load(signs + source, sent, 0.0)
        bound = tl.load(bounds + source, sent, 0.0)
        x = tl.minimum(tl.maximum(tl.where(x == x, -x, 0.0), -bound), bound)
        tl.store(channel + variable, tl.where(source == FILLER, limit, x), live)
    barrier()


@kernel
def propagate(
    count: tl.int32,
    llr: tl.tensor,
    chosen: tl.tensor,
    tables: CodeTables,
    bounds: tl.tensor,
    numbers: tl.tensor,
    state: Messages,
    passed: tl.tensor,
    codewords: tl.int32,
    variables: tl.int32,
    entries: tl.int32,
    length: tl.int32,
    users: tl.int32,
    num_iter: tl.int32,
    R: tl.constexpr,
    TILE: tl.constexpr,
    LAYERED: tl.constexpr,
    STOPS: tl.constexpr,
) -> None:
    """Decode `count` codewords, from the messages that they have.

    Args:
        llr: [rows, length], each with so many `codewords`.
        chosen: [rows], each one's block; or None if they are all blocks.
        bounds: [length], the largest |LLR| with which each enters.
        numbers: the fields of `LlrLimits`.
        passed: [rows, codewords], whether each has stopped. With STOPS, it does when it passes.
    """
    index = items(count, R)
    row = index // codewords
    block = row if chosen is None else tl.load(chosen + row)
    word = block * codewords + index % codewords
    limits = LlrLimits(tl.load(numbers), tl.load(numbers + 1), tl.load(numbers + 2))
    own = Messages(
        state.channel + index * variables,
        state.posteriors + index * variables,
        state.messages + word * entries,
    )

    sources = tables.sources + index % codewords * variables
    signs = tables.signs + block % users * length
    _read(llr + row * length, sources, signs, bounds, own.channel, variables, limits.llr, TILE // 2)
    going = index >= 0
    update_variables(tables.variables, own, going, TILE)

    left = num_iter
    while (left > 0) & any_of(going):
        update_checks(tables.checks, own, limits, going, TILE, LAYERED)
        if not LAYERED:
            update_variables(tables.variables, own, going, TILE)
        if STOPS:
            going &= ~checks_pass(tables.checks, own, going, TILE)
        left -= 1
    tl.store(passed + index, ~going)


@triton.jit
def _write(
    out: tl.tensor,
    posteriors: tl.tensor,
    tables: CodeTables,
    outputs: tl.int32,
    limit: tl.tensor,
    R: tl.constexpr,
    LANES: tl.constexpr,
    HARD: tl.constexpr,
) -> tl.tensor:
    """Write a block's bits or LLRs. Return [R, 1, 1], whether its CRC holds."""
    remainder = tl.zeros([R, 1, LANES], tl.int32)
    for first in range(0, outputs, LANES):
        i = first + across(LANES)
        live = i < outputs
        posterior = tl.load(posteriors + tl.load(tables.picks + i, live, 0), live, 1.0)
        remainder ^= tl.where(posterior <= 0, tl.load(tables.syndromes + i, live, 0), 0)
        if HARD:
            tl.store(out + i, (posterior <= 0).to(posterior.dtype), live)
        else:
            tl.store(out + i, tl.minimum(tl.maximum(-posterior, -limit), limit), live)

    # The XOR of all lanes is 0 if each bit is set in an even number of them.
    odd = tl.zeros([R, 1, 1], tl.int32)
    for bit in range(CRC_BITS):
        odd |= sum_across(remainder >> bit & 1) & 1
    return odd == 0


@triton.jit
def _sign(
    posteriors: tl.tensor,
    passed: tl.tensor,
    valid: tl.tensor,
    place: tl.tensor,
    variables: tl.int32,
) -> tl.tensor:
    """Return the mean of 1 - 2 b for these variables. It is +-1 once their codeword has passed."""
    posterior = tl.load(posteriors + place)
    sure = valid | tl.load(passed + place // variables)
    return tl.where(sure, tl.where(posterior > 0, 1.0, -1.0), 1 - 2 / (tl.exp(posterior) + 1))


@triton.jit
def _feed_back(
    feedback: Feedback,
    posteriors: tl.tensor,
    passed: tl.tensor,
    valid: tl.tensor,
    places: tl.tensor,
    flips: tl.tensor,
    variables: tl.int32,
    symbols: tl.int32,
    bits: tl.int32,
    plane: tl.int64,
    R: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Write `code.qam_moments` of a block's symbols, and the signs that they come from."""
    zero = tl.zeros([R, 1, LANES], posteriors.dtype.element_ty)
    energy = (zero + ((1 << bits) - 1)) * 2 / 3
    for first in range(0, symbols, LANES):
        symbol = first + across(LANES)
        live = symbol < symbols
        variance = zero
        for part in range(2):
            # From the last bit on, a level is a sign times 2^i less the level of the later bits.
            mean = zero
            square = zero
            for later in range(bits // 2):
                i = tl.where(live, (symbol + 1) * bits - 2 - 2 * later + part, 0)
                sign = _sign(posteriors, passed, valid, tl.load(places + i), variables)
                sign *= tl.load(flips + i)
                tl.store(feedback.signs + i, sign, live)
                level = zero + (1 << later)
                square += level * (level - 2 * mean)
                mean = sign * (level - mean)
            tl.store(feedback.moments + part * plane + symbol, mean / tl.sqrt(energy), live)
            variance += square - mean * mean
        variance = tl.where(valid, 0.0, tl.maximum(variance / energy, MIN_PRIOR_VARIANCE))
        tl.store(feedback.moments + 2 * plane + symbol, variance, live)


@kernel
def deliver(
    count: tl.int32,
    chosen: tl.tensor,
    tables: CodeTables,
    numbers: tl.tensor,
    posteriors: tl.tensor,
    passed: tl.tensor,
    out: tl.tensor,
    valid: tl.tensor,
    feedback: Feedback,
    blocks: tl.int32,
    codewords: tl.int32,
    variables: tl.int32,
    outputs: tl.int32,
    length: tl.int32,
    users: tl.int32,
    bits: tl.int32,
    has_crc: tl.int32,
    R: tl.constexpr,
    TILE: tl.constexpr,
    HARD: tl.constexpr,
) -> None:
    """For the `count` rows of `propagate`, fill out [blocks, outputs] and valid [blocks].

    `feedback` may be None. It is for symbols of so many `bits`.
    """
    row = items(count, R)
    block = row if chosen is None else tl.load(chosen + row)
    posteriors += row * codewords * variables
    passed += row * codewords

    limit = tl.load(numbers)
    holds = _write(out + block * outputs, posteriors, tables, outputs, limit, R, TILE // FEW, HARD)
    accepted = tl.where(has_crc > 0, holds, tl.load(passed))
    tl.store(valid + block, accepted)

    if feedback is not None:
        symbols = length // bits
        _feed_back(
            Feedback(feedback.moments + block * symbols, feedback.signs + block * length),
            posteriors,
            passed,
            accepted,
            tables.places,
            tables.signs + block % users * length,
            variables,
            symbols,
            bits,
            blocks.to(tl.int64) * symbols,
            R,
            TILE // FEW,
        )
