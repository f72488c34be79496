"""Gives Numba vectors and threads, and compiles and caches kernels. It knows nothing of radio."""
