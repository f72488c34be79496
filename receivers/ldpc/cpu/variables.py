"""Updates the variable nodes: a posterior is its channel ratio times its messages."""

from ...simd.elementary import clip
from ...simd.inner import inline, jit
from ...simd.memory import at, load, store
from ...simd.vector import Pointer, Vec, exponent, full, lanes, mantissa, power_of_two
from .table import AT_POSTERIOR, COLUMN_STARTS, COLUMNS, GATHERS, GROUP, PITCH, Z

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
    """Return the product of a group of messages."""
    product = load(w, gathers[0])
    for edge in range(1, GROUP):
        product *= load(w, gathers[edge])
    return product


@inline
def _groups(w: Pointer, gathers: Pointer, degree: int, p: Vec) -> Vec:
    """Return p times many groups.

    The exponent is kept apart, so strong messages can still cancel.
    """
    whole = full(p, 0.0)
    for edge in range(0, degree, GROUP):
        whole = whole + exponent(p)
        p = mantissa(p) * _group(w, at(gathers, edge))
    whole = clip(whole + exponent(p), -_RANGE, _RANGE)
    return mantissa(p) * power_of_two(whole)


@jit
def update_variables(table: Pointer, w: Pointer, like: Vec) -> None:
    z = table[Z]
    pitch = table[PITCH]
    starts = at(table, table[COLUMN_STARTS])
    gathers = at(table, table[GATHERS])
    step = lanes(like)
    for column in range(table[COLUMNS]):
        degree = starts[column + 1] - starts[column]
        channel = at(w, column * pitch)
        posterior = at(channel, table[AT_POSTERIOR])
        if degree == 1:
            for j in range(0, z, step):
                store(posterior, j, load(channel, j) * load(w, gathers[0]))
                gathers = at(gathers, 1)
        elif degree == GROUP:
            for j in range(0, z, step):
                store(posterior, j, held(load(channel, j) * _group(w, gathers)))
                gathers = at(gathers, GROUP)
        else:
            for j in range(0, z, step):
                store(posterior, j, _groups(w, gathers, degree, load(channel, j)))
                gathers = at(gathers, degree)
        wrap(posterior, 0, z)
