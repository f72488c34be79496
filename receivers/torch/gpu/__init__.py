"""When Torch's blocks take the Triton kernels. Triton is imported by the first such call."""
