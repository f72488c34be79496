"""Compiles the Triton kernels without a GPU, and reads what they use."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import triton
from triton.backends.compiler import GPUTarget

from ...plan import Plan
from .finish import finish
from .frontend import form
from .launch import finishing, settings, solving
from .solver import solve

_TYPES = {"facts": "*i64", "gram_index": "*i64", "counts": "*i32", "status": "*i32"}
_TYPES |= dict.fromkeys(("num_res", "streams", "pitch", "max_iter", "pool"), "i32")


def compiled(
    capability: int, streams: int, plan: Plan, bits: int = 0, itemsize: int = 4
) -> dict[str, Any]:
    """The kernels of a grid call by name, for an architecture such as 80 or 90."""
    kernels, plans = {}, plan.tested * (1 + plan.discrete)
    for name, kernel, fixed in (
        ("form", form, {"KNOWN": plan.informed}),
        ("solve", solve, solving(plan, True)),
        ("finish", finish, finishing(plan, plans, bits, False)),
    ):
        options = settings(kernel, streams, itemsize)
        fixed |= {key: options.pop(key) for key in "RK"}
        types = _TYPES | dict.fromkeys(fixed, "constexpr")
        signature = {key: types.get(key, f"*fp{8 * itemsize}") for key in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, fixed)
        kernels[name] = triton.compile(source, GPUTarget("cuda", capability, 32), options)
    return kernels


def usage(kernel: Any) -> dict[str, int]:
    """A thread's registers and its bytes of spills, and a program's bytes of shared memory."""
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "kernel.cubin")).write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file]
        found = dict(re.findall(r"(REG|STACK):(\d+)", subprocess.check_output(command, text=True)))
    return {
        "registers": int(found["REG"]),
        "spills": int(found["STACK"]),
        "shared": kernel.metadata.shared,
    }
