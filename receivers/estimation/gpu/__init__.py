"""Holds the Triton kernel of LS estimation."""
