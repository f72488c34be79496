"""Demaps square QAM in one launch: plainly, or as `feedback.demap` does with priors."""

import triton
import triton.language as tl
from torch import Tensor

from ...plan import Demapping
from ...simt import pairs
from ...simt.elementary import maximum, minimum
from ...simt.launching import kernel, launch, tile
from ...simt.tiles import across, down, items, sum_down
from .demap import demap

_SYMBOLS = 128  # of an item
# See `feedback.demap`.
SUREST = tl.constexpr(1 - 1e-4)
TINY = tl.constexpr(1e-30)
UNLIKELY = tl.constexpr(-60.0)


@kernel
def plainly(
    count: tl.int32,
    x_hat: tl.tensor,
    no_eff: tl.tensor,
    llr: tl.tensor,
    symbols: tl.int64,
    R: tl.constexpr,
    LANES: tl.constexpr,
    BITS: tl.constexpr,
    MAXLOG: tl.constexpr,
) -> None:
    symbol = items(count, R) * LANES + across(LANES)
    live = symbol < symbols
    noise = tl.load(no_eff + symbol, live, 1.0)
    demap(llr + symbol * BITS, pairs.load(x_hat, symbol, live), noise, live, BITS, MAXLOG)


@triton.jit
def _prior(signs: tl.tensor, live: tl.tensor) -> tl.tensor:
    """Turn the mean of 1 - 2 b into the LLR."""
    surest = tl.full([], SUREST, signs.dtype.element_ty)
    sign = minimum(maximum(tl.load(signs, live, 0.0), -surest), surest)
    return tl.log((1 - sign) / (1 + sign))


@kernel
def with_priors(
    count: tl.int32,
    x_hat: tl.tensor,
    no_eff: tl.tensor,
    signs: tl.tensor,
    llr: tl.tensor,
    symbols: tl.int64,
    R: tl.constexpr,
    LANES: tl.constexpr,
    BITS: tl.constexpr,
) -> None:
    """A tile is [R, the levels of a PAM, real and imaginary parts in turn]."""
    SIDE: tl.constexpr = 1 << BITS // 2
    part = items(count, R) * LANES + across(LANES)
    live = part < 2 * symbols
    first_bit = part // 2 * BITS + part % 2
    rank = down(SIDE)
    labels = rank ^ (rank >> 1) ^ (SIDE // 2 - 1)

    # Each level's posterior, up to a factor
    x = tl.load(x_hat + part, live, 0.0)
    spacing = tl.full([], (6 / (SIDE * SIDE - 1)) ** 0.5, x.dtype)
    gap = x - spacing * ((SIDE - 1) / 2 - rank)
    logits = -gap * gap / maximum(tl.load(no_eff + part // 2, live, 1.0), TINY)
    for bit in tl.static_range(BITS // 2):
        is_one = (labels & (SIDE >> bit + 1)) > 0
        logits += tl.where(is_one, _prior(signs + first_bit + 2 * bit, live), 0.0)
    weights = tl.exp(maximum(logits - tl.max(logits, 1, keep_dims=True), UNLIKELY))

    # Each bit's posterior, less its own prior
    for bit in tl.static_range(BITS // 2):
        is_one = (labels & (SIDE >> bit + 1)) > 0
        odds = sum_down(tl.where(is_one, weights, 0.0)) / sum_down(tl.where(is_one, 0.0, weights))
        place = first_bit + 2 * bit
        tl.store(llr + place, tl.log(odds) - _prior(signs + place, live), live)


def demap_all(x_hat: Tensor, no_eff: Tensor, llr: Tensor, form: Demapping) -> None:
    """Fill the LLRs [..., n * bits] of symbols [..., n]. All are contiguous."""
    symbols = x_hat.numel()
    lanes = tile(_SYMBOLS, min(symbols, 2**16))
    fixed = {"LANES": lanes, "BITS": form.bits, "MAXLOG": form.maxlog}
    launch(plainly, triton.cdiv(symbols, lanes), lanes, x_hat, no_eff, llr, symbols, **fixed)


def demap_with_prior(x_hat: Tensor, no_eff: Tensor, signs: Tensor) -> Tensor:
    """Compute what `feedback.demap.demap_with_prior` does."""
    symbols = x_hat.numel()
    bits = signs.shape[1] // x_hat.shape[1]
    llr = signs.new_empty(signs.shape)
    lanes = tile(_SYMBOLS, min(2 * symbols, 2**12))
    count = triton.cdiv(2 * symbols, lanes)
    launch(
        with_priors,
        count,
        lanes << bits // 2,
        x_hat.contiguous(),
        no_eff.contiguous(),
        signs.contiguous(),
        llr,
        symbols,
        LANES=lanes,
        BITS=bits,
    )
    return llr
