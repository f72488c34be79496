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

from . import launching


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
