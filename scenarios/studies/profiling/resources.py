"""Compiles Triton kernels without a GPU, and reads what they use."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel, make_backend
from triton.runtime.jit import create_function_from_signature

from ....receivers.detection.gpu.finish import finish
from ....receivers.detection.gpu.frontend import form
from ....receivers.detection.gpu.launch import finishing, settings, solving
from ....receivers.detection.gpu.solver import solve
from ....receivers.plan import Demapping, Plan
from ....receivers.simt import launching

_TYPES = {"geometry": "*i64", "gram_index": "*i64", "counts": "*i32", "status": "*i32"}
_TYPES |= dict.fromkeys(("num_res", "streams", "pitch", "max_iter", "pool"), "i32")


class Usage(NamedTuple):
    registers: int  # of a thread
    spills: int  # bytes of a thread
    shared: int  # bytes of a program


def usage(kernel: CompiledKernel) -> Usage:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "kernel.cubin")
        file.write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file]
        found = dict(re.findall(r"(REG|STACK):(\d+)", subprocess.check_output(command, text=True)))
    return Usage(int(found["REG"]), int(found["STACK"]), kernel.metadata.shared)


@contextmanager
def compiling(capability: int) -> Iterator[list[CompiledKernel]]:
    """In here, a launch runs nothing. It adds to the list the kernel that a GPU would run.

    `capability` names the architecture, such as 80 or 90.
    """
    target = GPUTarget("cuda", capability, 32)
    backend = make_backend(target)
    kernels: list[CompiledKernel] = []

    def compile_only(function: triton.JITFunction, *args: object, **fixed: int) -> None:
        # Triton's own steps from a call to its source, which treat some values specially
        bind = create_function_from_signature(function.signature, function.params, backend)
        bound, special, options = bind(*args[2:], **fixed)
        options, *facts = function._pack_args(backend, fixed, bound, special, options)
        source = triton.compiler.ASTSource(function, *facts)
        kernels.append(triton.compile(source, target, vars(options)))

    with patch.object(launching, "run", compile_only):
        yield kernels


def detector_kernels(
    capability: int, streams: int, plan: Plan, bits: int = 0, itemsize: int = 4
) -> dict[str, CompiledKernel]:
    """Compile the kernels of a grid call by name, for an architecture such as 80 or 90."""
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
