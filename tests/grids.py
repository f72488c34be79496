"""Resource grids and random inputs for them, for any generation of Sionna."""

import numpy as np
from problems import gaussian

GRIDS = {
    "plain": ([[1, 1, 1]], 1, {"fft_size": 12}),
    "guards": ([[1, 1]], 2, {"fft_size": 16, "num_guard_carriers": (2, 1), "dc_null": True}),
    "two cells": ([[1, 0, 1, 0], [0, 1, 0, 1]], 2, {"fft_size": 8}),
    "split user": ([[1], [1]], 2, {"fft_size": 4}),
    "own pilots": ([[1, 1]], 1, {"fft_size": 6}),
}


def make_grid(name, ofdm, mimo):
    association, streams, grid = GRIDS[name]
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1]}
    if name == "own pilots":  # each user has its pilots on other REs
        mask = np.zeros((2, 1, 5, 6), bool)
        mask[0, 0, 1, ::2] = mask[1, 0, 3, :3] = True
        pilots = {"pilot_pattern": ofdm.PilotPattern(mask, np.ones((2, 1, 3), np.complex64))}
    users = {"num_tx": len(association[0]), "num_streams_per_tx": streams}
    rg = ofdm.ResourceGrid(num_ofdm_symbols=5, subcarrier_spacing=30e3, **users, **grid, **pilots)
    return rg, mimo.StreamManagement(np.array(association), streams)


def grid_inputs(rg, sm, no_rank=3, err_axes=range(7), batch=2, antennas=6):
    """y, h_hat, err_var and no. `err_axes` are where err_var varies; None makes it a scalar."""
    rng, first = np.random.default_rng(0), (batch, sm.num_rx, antennas)
    shape = (*first, rg.num_tx, rg.num_streams_per_tx, 5, int(rg.num_effective_subcarriers))
    err_shape = () if err_axes is None else [n if i in err_axes else 1 for i, n in enumerate(shape)]
    y, h = gaussian(rng, *first, 5, rg.fft_size), gaussian(rng, *shape)
    return y, h, rng.uniform(0.01, 0.05, err_shape), rng.uniform(0.1, 0.5, first[:no_rank])
