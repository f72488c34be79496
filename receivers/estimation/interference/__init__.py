"""Measures noise and interference in a slot, and rejects the interference.

See docs/background/interference.md. B is slots times receivers, or their windows; M the antennas;
K the streams; T and F the symbols and the effective subcarriers.
"""
