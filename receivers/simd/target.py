"""The instruction set that Numba compiles for, and so the width of a vector."""

from llvmlite import binding
from numba.core import config


def _features() -> str:
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES)
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


CPU_NAME: str = config.CPU_NAME or binding.get_host_cpu_name()
FEATURES = _features()
BYTES = 64 if "+avx512f" in FEATURES else 32 if "+avx" in FEATURES else 16  # of a vector
