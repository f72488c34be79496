"""Holds what Triton kernels share: launching, tiles and complex numbers.

It knows nothing of radio.
"""
