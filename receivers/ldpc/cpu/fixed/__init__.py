"""The layered decoder on 16-bit integers. docs/chain.md has its method."""
