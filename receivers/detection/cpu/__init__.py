"""Implements the fused CPU kernel. Each SIMD lane holds one resource element."""
