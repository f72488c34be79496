"""The variable nodes' half of an iteration: a posterior is its channel ratio times its messages."""

from ...simd.elementary import clip
from ...simd.memory import at, load, store
from ...simd.vector import Pointer, Vec, exponent, full, inline, jit, lanes, mantissa, power_of_two
from ..graph import AT_POSTERIOR, COLUMN_STARTS, COLUMNS, GATHERS, GROUP, PITCH, Z

_RANGE = 100  # posteriors are held within 2^-100 and 2^100


@inline
def held(p: Vec) -> Vec:
    return clip(p, 2.0**-_RANGE, 2.0**_RANGE)


@inline
def wrap(w: Pointer, line: int, z: int) -> None:
    """Repeat the start of a line after its end."""
    store(w, line + z, load(w, line))


@inline
def _group(w: Pointer, gathers: Pointer) -> Vec:
    product = load(w, gathers[0])
    for e in range(1, GROUP):
        product *= load(w, gathers[e])
    return product


@jit
def update_variables(g: Pointer, w: Pointer, like: Vec) -> None:
    z, pitch, starts, gathers = g[Z], g[PITCH], at(g, g[COLUMN_STARTS]), at(g, g[GATHERS])
    step = lanes(like)
    for column in range(g[COLUMNS]):
        degree, channel = starts[column + 1] - starts[column], at(w, column * pitch)
        posterior = at(channel, g[AT_POSTERIOR])
        if degree == 1:
            for j in range(0, z, step):
                store(posterior, j, load(channel, j) * load(w, gathers[0]))
                gathers = at(gathers, 1)
        elif degree == GROUP:
            for j in range(0, z, step):
                store(posterior, j, held(load(channel, j) * _group(w, gathers)))
                gathers = at(gathers, GROUP)
        else:  # the exponent is kept apart, so that strong messages that disagree still cancel
            for j in range(0, z, step):
                p, whole = load(channel, j), full(like, 0.0)
                for _ in range(0, degree, GROUP):
                    p, whole = mantissa(p) * _group(w, gathers), whole + exponent(p)
                    gathers = at(gathers, GROUP)
                whole = clip(whole + exponent(p), -_RANGE, _RANGE)
                store(posterior, j, mantissa(p) * power_of_two(whole))
        wrap(posterior, 0, z)
