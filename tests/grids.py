"""Resource grids and random inputs for them, for any generation of Sionna."""

import numpy as np
from problems import gaussian, levels, lmmse

GRIDS = {
    "plain": ([[1, 1, 1]], 1, {"fft_size": 12}),
    "guards": ([[1, 1]], 2, {"fft_size": 16, "num_guard_carriers": (2, 1), "dc_null": True}),
    "two cells": ([[1, 0, 1, 0], [0, 1, 0, 1]], 2, {"fft_size": 8}),
    "split user": ([[1], [1]], 2, {"fft_size": 4}),
    "own pilots": ([[1, 1]], 1, {"fft_size": 6}),
}


ORDERS = [2, 4, 6, 2]  # for the users of "cells with own pilots"


def make_grid(name, ofdm, mimo):
    if name == "cells with own pilots":  # boosted ones and nulls, which overlap in part
        mask = np.zeros((4, 1, 5, 12), bool)
        for user in range(4):
            mask[user, 0, user : user + 2, user % 2 :: 2] = True
        values = 2 * gaussian(np.random.default_rng(3), 4, 1, 12) * (np.arange(12) % 3 > 0)
        pattern = ofdm.PilotPattern(mask, values.astype(np.complex64))
        rg = ofdm.ResourceGrid(5, 12, 30e3, 4, pilot_pattern=pattern)
        return rg, mimo.StreamManagement(np.array(GRIDS["two cells"][0]), 1)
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


def _pilots(rg):
    """The mask and the pilots [streams, symbols, subcarriers]."""
    pattern = rg.pilot_pattern
    mask, values = (
        np.asarray(x.cpu() if hasattr(x, "is_cuda") else x) for x in (pattern.mask, pattern.pilots)
    )
    grid = np.zeros(mask.shape, complex)
    grid[mask != 0] = values.ravel()
    return mask[:, 0] != 0, grid[:, 0]


def sent_over(rg, sm, orders, gains, no=0.02):
    """Inputs and data symbols, for users with one stream. Slot i's data are scaled by a gain."""
    rng, (mask, pilots) = np.random.default_rng(1), _pilots(rg)
    shape = len(gains), (~mask[0]).sum(), 2
    x = np.stack([rng.choice(levels(bits), shape) @ [1, 1j] for bits in orders], 1)
    grid = np.tile(pilots, (len(gains), 1, 1, 1))
    grid[:, ~mask] = x.reshape(len(gains), -1) * np.array(gains)[:, None]
    h = gaussian(rng, len(gains), sm.num_rx, 6, *mask.shape)
    y = (h * grid[:, None, None]).sum(3)
    y += no**0.5 * gaussian(rng, *y.shape)
    return (y, h[:, :, :, :, None], np.zeros(()), np.array(no)), x[:, :, None]


def lmmse_with_known_pilots(rg, sm, y, h, _, no):
    """The textbook LMMSE for each receiver, after subtracting every pilot."""
    (mask, pilots), h = _pilots(rg), h[:, :, :, :, 0]
    y, h = y - (h * pilots).sum(3), h * ~mask
    with np.errstate(all="ignore"):
        found = lmmse(y.transpose(0, 1, 3, 4, 2), h.transpose(0, 1, 4, 5, 2, 3), no)
    owners = np.asarray(sm.rx_tx_association).argmax(0)
    return [
        np.stack([a[:, rx, ..., k][:, ~mask[k]] for k, rx in enumerate(owners)], 1)[:, :, None]
        for a in found
    ]
