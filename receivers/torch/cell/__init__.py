"""Receives a scheduled cell, with the loop, the estimator and the kernels of `PJADMMReceiver`."""
