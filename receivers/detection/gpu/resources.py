"""Compiles the detector's kernels without a GPU."""

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel

from ...plan import Demapping, Plan
from ...simt.resources import usage
from .finish import finish
from .frontend import form
from .launch import finishing, settings, solving
from .solver import solve

__all__ = ["compiled", "usage"]

_TYPES = {"facts": "*i64", "gram_index": "*i64", "counts": "*i32", "status": "*i32"}
_TYPES |= dict.fromkeys(("num_res", "streams", "pitch", "max_iter", "pool"), "i32")


def compiled(
    capability: int, streams: int, plan: Plan, bits: int = 0, itemsize: int = 4
) -> dict[str, CompiledKernel]:
    """The kernels of a grid call by name, for an architecture such as 80 or 90."""
    plans = plan.tested * (1 + plan.discrete)
    demapping = Demapping(bits, maxlog=False) if bits else None
    variants: dict[str, tuple[triton.JITFunction, dict[str, int]]] = {
        "form": (form, {"KNOWN": plan.informed}),
        "solve": (solve, solving(plan, fused=True)),
        "finish": (finish, finishing(plan, plans, demapping)),
    }
    kernels = {}
    for name, (kernel, fixed) in variants.items():
        options = settings(kernel, streams, itemsize)
        fixed |= {key: options.pop(key) for key in "RK"}
        types = _TYPES | dict.fromkeys(fixed, "constexpr")
        signature = {key: types.get(key, f"*fp{8 * itemsize}") for key in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, fixed)
        kernels[name] = triton.compile(source, GPUTarget("cuda", capability, 32), options)
    return kernels
