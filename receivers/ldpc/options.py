"""Defines the schedules of the decoders, and what fixed point can serve."""

from collections.abc import Mapping

from ..options import one_of
from .framings import SCHEDULES, Rule, is_sum_product

LARGEST_FIXED_LLR = 30  # see `cpu.fixed.rule`


class _Default(str):
    """Tells a default apart from the same value when it is given."""


FLOODING: str = _Default("flooding")  # Sionna's default, which fixed point turns into "layered"


def _refuse(what: str) -> ValueError:
    return ValueError(f"fixed_point=True {what}; change that, or leave fixed_point out")


def schedule_of(cn_schedule: object, fixed_point: bool) -> str:
    """Return the name of a schedule, checked."""
    if not one_of("fixed_point", fixed_point, (False, True)):
        return str(one_of("cn_schedule", cn_schedule, SCHEDULES))
    if not isinstance(cn_schedule, _Default) and str(cn_schedule) != "layered":
        raise _refuse(f'has only cn_schedule="layered", but it is {cn_schedule!r}')
    return "layered"


def check_fixed_options(
    num_iter: int, llr_max: float | None, cn_update: Rule, vn_update: Rule, **features: object
) -> None:
    """Check the options of a decoder that is being built.

    `features` are Sionna's options that must be off.
    """
    check_fixed_call(num_iter, llr_max, {})
    if not is_sum_product(cn_update, vn_update):
        raise _refuse(
            "stands for the sum-product rule, but cn_update and vn_update are "
            f"{cn_update!r} and {vn_update!r}"
        )
    for name, value in features.items():
        if value:
            raise _refuse(f"cannot serve {name}")


def check_fixed_call(
    num_iter: int | None,
    llr_max: float | None,
    given: Mapping[str, object],
    why_no_kernel: str | None = None,
) -> None:
    """Check a call of the fixed-point decoder.

    `given` has the call's other arguments, and `why_no_kernel` says why no kernel can run.
    """
    if num_iter is None or num_iter < 1:
        raise _refuse(f"needs a fixed number of iterations, at least 1, but has {num_iter}")
    if llr_max is None or not 1 <= llr_max <= LARGEST_FIXED_LLR:
        raise _refuse(f"needs an llr_max from 1 to {LARGEST_FIXED_LLR}, but it is {llr_max}")
    for name, value in given.items():
        if value is not None:
            raise _refuse(f"cannot serve {name}")
    if why_no_kernel:
        raise _refuse(f"runs only in the CPU kernel, but {why_no_kernel}")
