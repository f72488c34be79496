"""How the decoders of Torch and of Keras are saved whole."""

from ..saving import Rebuilt, State


class RebuiltDecoder(Rebuilt):
    """Its table, in `_fused`, holds for one vector width only."""

    _tables: tuple[str, ...] = ("_fused",)
    _kernel_schedule: str | None  # None if the options are beyond the kernel
    _fixed_point = False

    def _from_format_1(self, state: State) -> None:
        old = state["_fused"]
        state["_kernel_schedule"] = old and ("layered" if old._layered else "flooding")
