"""The fused CPU kernel. Each SIMD lane holds one resource element."""
