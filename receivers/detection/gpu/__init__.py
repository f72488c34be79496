"""Implements the fused Triton kernel. Importing its modules needs Triton."""
