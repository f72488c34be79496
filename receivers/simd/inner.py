"""Defines the decorators of a kernel's inner functions, which only compiled code calls.

Numba treats each function as one that Python might call: it optimises the function together with
all of its callees, and makes machine code of it. A kernel then does both again for the whole. Here
an inner function stops at LLVM's intermediate representation (IR), so that the work is done once.

That rests on private methods of Numba. Where one is missing, the functions are compiled in Numba's
ordinary way, which gives the same results and takes longer.
"""

import copy
from collections.abc import Callable

from numba import njit, types
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler, CompileResult
from numba.core.registry import CPUDispatcher

_OPTIONS = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_REPLACED_METHODS = (
    (JITCodeLibrary, "_optimize_final_module"),
    (JITCPUCodegen, "_add_module"),
    (JITCPUCodegen, "set_env"),
    (Compiler, "compile_extra"),
    (CPUDispatcher, "get_call_template"),
)
STOPS_AT_IR = all(hasattr(owner, name) for owner, name in _REPLACED_METHODS)


def _skip(*_: object) -> None:
    pass


class _CompilerToIR(Compiler):
    """Lowers a function into a library that is neither optimised nor turned into machine code."""

    def compile_extra(self, function: Callable[..., object]) -> CompileResult:
        codegen = copy.copy(self.state.targetctx.codegen())
        codegen._add_module = _skip  # it would hand the IR to the machine's code generator
        codegen.set_env = _skip  # it would write to a variable of the machine code
        library = codegen.create_library(function.__qualname__)
        library._optimize_final_module = _skip
        self.state.library = library
        return super().compile_extra(function)


class _DispatcherByType(CPUDispatcher):
    """Compiles once for `int64`, where Numba would compile for each constant that is passed."""

    def get_call_template(
        self, args: tuple[types.Type, ...], kws: dict[str, types.Type]
    ) -> tuple[object, ...]:
        plain_args = tuple(types.unliteral(kind) for kind in args)
        plain_kws = {name: types.unliteral(kind) for name, kind in kws.items()}
        return super().get_call_template(plain_args, plain_kws)


def _decorator(forceinline: bool) -> Callable[[Callable[..., object]], CPUDispatcher]:
    options = _OPTIONS | {"forceinline": forceinline}
    if not STOPS_AT_IR:
        return njit(**options)
    return lambda function: _DispatcherByType(
        function, targetoptions=options | {"nopython": True}, pipeline_class=_CompilerToIR
    )


jit = _decorator(forceinline=False)
inline = _decorator(forceinline=True)
