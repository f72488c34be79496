"""Channel estimation from statistics that the slot itself shows; see docs/background/estimator.md.

In the shapes, B is the slots times the receivers, M the antennas and K the streams. T is the OFDM
symbols, and F the subcarriers of one window.
"""
