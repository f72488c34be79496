"""The Triton kernels of LS estimation, and of the planes that refine an estimate."""
