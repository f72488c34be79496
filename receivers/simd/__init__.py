"""Vectors for Numba, compiling and caching kernels, and threads. It knows nothing of radio."""
