"""Speeds up Sionna 2's blocks; see docs/guides/accelerate.md."""
