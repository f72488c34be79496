"""Implements the layered decoder on 16-bit integers. docs/guides/chain.md has its method."""
