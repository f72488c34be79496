"""Grants, and a simple channel for them."""

import torch
from sionna.phy import nr

from pjadmm.links import CellTransmitter
from pjadmm.receivers import Grant


def carrier_of(size=12, **keys):
    return nr.CarrierConfig(n_size_grid=size, subcarrier_spacing=30, **keys)


def config_of(carrier, rnti=1, start=0, size=4, mcs=10, ports=(0,), table=1, dmrs=None, **keys):
    config = nr.PUSCHConfig(carrier)
    config.n_rnti, config.n_start_bwp, config.n_size_bwp = rnti, start, size
    config.num_layers = config.num_antenna_ports = len(ports)
    config.tb.mcs_table, config.tb.mcs_index = table, mcs
    config.dmrs.additional_position = 1
    for key, value in (dmrs or {}).items():
        setattr(config.dmrs, key, value)
    config.dmrs.dmrs_port_set = list(ports)
    for key, value in keys.items():
        setattr(config, key, value)
    return config


def grants_of(carrier, *users):
    return [Grant(config_of(carrier, rnti=7 + i, **keys)) for i, keys in enumerate(users)]


def bits_for(grants, batch, seed=0):
    torch.manual_seed(seed)
    return [torch.randint(2, (batch, grant.tb_size)).float() for grant in grants]


def through_channel(grids, antennas, snr_db, seed=0, taps=3):
    """y, with unit noise. Each port has a few taps of up to 1 % of a symbol, and 1 tap is AWGN."""
    torch.manual_seed(seed)
    x = torch.cat(grids, 1).cpu()
    batch, ports, symbols, width = x.shape
    gains = torch.randn(batch, antennas, ports, taps, dtype=x.dtype) / taps**0.5
    gains = gains / gains.abs() if taps == 1 else gains
    delays = torch.linspace(0, 0.01, taps)[:, None]
    h = gains @ torch.exp(-2j * torch.pi * delays * torch.arange(width)).to(x.dtype)
    noise = torch.randn(batch, antennas, symbols, width, dtype=x.dtype)
    return (10 ** (snr_db / 20) * torch.einsum("bmpf,bptf->bmtf", h, x) + noise)[:, None]


def slot(carrier, grants, batch=4, antennas=8, snr_db=10, seed=0, taps=3, **keys):
    """y and the bits."""
    bits = bits_for(grants, batch)
    grids = CellTransmitter(carrier)(grants, bits, **keys)
    return through_channel(grids, antennas, snr_db, seed, taps), bits
