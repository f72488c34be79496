"""Finds the instruction set that Numba compiles for, and so the width of a vector."""

from llvmlite import binding
from numba.core import codegen, config


def _features() -> str:
    """Pick them as Numba does: NUMBA_CPU_FEATURES, or the host's within NUMBA_ENABLE_AVX."""
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES)
    return str(codegen.get_host_cpu_features())


def vector_bytes(features: str) -> int:
    """Return a vector's bytes, for features such as "+avx,-avx512f".

    To LLVM, a later "-avx2" also takes AVX-512 away.
    """
    width = 16
    for feature in features.split(","):
        match feature.strip():
            case "+avx512f":
                width = 64
            case "+avx" | "+avx2":
                width = max(width, 32)
            case "-avx512f" | "-avx2" | "-fma" | "-f16c":
                width = min(width, 32)
            case "-avx":
                width = 16
    return width


CPU_NAME: str = config.CPU_NAME or binding.get_host_cpu_name()
FEATURES = _features()
BYTES = vector_bytes(FEATURES)
