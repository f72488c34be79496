"""Connects Torch's blocks to the Triton kernels. Triton is imported by the first such call."""
