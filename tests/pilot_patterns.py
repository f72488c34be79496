"""Grids with all kinds of pilot patterns, and Sionna's TDL channels on them."""

from typing import NamedTuple

import numpy as np
import torch
from sionna.phy import channel, config, mapping, ofdm

PATTERNS = ("comb", "one symbol", "tracking", "staggered", "diagonal", "random")
CARRIER = 28e9


class Setting(NamedTuple):
    pattern: str
    spacing: float
    symbols: int
    subcarriers: int
    users: int
    antennas: int
    model: str
    doppler: float  # cycles per symbol
    spread: float  # cycles per subcarrier
    snr_db: float


def owners(setting):
    """Whose pilot each RE [T, F] holds; -1 for data."""
    count = setting.users
    t, f = np.indices((setting.symbols, setting.subcarriers))
    comb = np.where((t == 2) | (t == setting.symbols - 3), f % count, -1)
    place = {
        "comb": comb,
        "one symbol": np.where(t == 2, f % count, -1),
        "tracking": np.where(comb >= 0, comb, np.where(t > 2, f % 48 - 5, -1)),
        "staggered": np.where(t % 4 == 0, (f + t // 4 * count) % (2 * count), -1),
        "diagonal": (f + 5 * t) % (12 if count < 4 else 24),
        "random": np.random.default_rng(1).integers(0, 8 * count, t.shape),
    }[setting.pattern]
    return np.where((place >= 0) & (place < count), place, -1)


def grid_of(setting):
    owner = owners(setting)
    mask = owner >= 0
    phases = 1j ** np.random.default_rng(0).integers(0, 4, mask.sum())
    pilots = phases * (owner[mask] == np.arange(setting.users)[:, None, None])
    pattern = ofdm.PilotPattern(np.tile(mask, (setting.users, 1, 1, 1)), pilots)
    sizes = setting.symbols, setting.subcarriers, setting.spacing, setting.users
    return ofdm.ResourceGrid(*sizes, pilot_pattern=pattern)


def received(setting, grid, batch, seed=1):
    """y, h and no."""
    config.seed = seed
    speed = setting.doppler / grid.ofdm_symbol_duration * 3e8 / CARRIER
    sizes = {"num_rx_ant": setting.antennas, "num_tx_ant": setting.users}
    speeds = {"min_speed": speed, "max_speed": speed}
    spread = setting.spread / setting.spacing
    tdl = channel.tr38901.TDL(setting.model, spread, CARRIER, **speeds, **sizes)
    h = channel.GenerateOFDMChannel(tdl, grid)(batch).transpose(3, 4)
    data = mapping.QAMSource(4)([batch, setting.users, 1, int(grid.num_data_symbols)])
    no = torch.tensor(10 ** (-setting.snr_db / 10))
    return channel.ApplyOFDMChannel()(ofdm.ResourceGridMapper(grid)(data), h, no), h, no
