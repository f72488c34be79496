"""Implements the sum-product decoder in Triton.

One program takes a codeword through all its iterations.
"""
