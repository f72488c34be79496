"""The adaptive estimator for a GPU. Each file does what its namesake in the folder above does.

Triton's kernels take the many small steps, and Torch the matrix products and the inverse. A
kernel's `stream` counts through the slots, and `k` within one.
"""
