"""Faster code for Sionna 2's blocks, and what puts it in place; see docs/guides/accelerate.md."""
