"""Estimates the channel with statistics from the slot itself; see docs/background/estimator.md.

In the shapes, B is the slots times the receivers, M the antennas and K the streams. T is the OFDM
symbols, and F the subcarriers of one window.
"""
