"""Implements the 5G LDPC decoder as a CPU kernel. It knows no framework."""
