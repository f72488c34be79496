"""Holds simulations as Sionna's users write them, for `pjadmm bench`. They know nothing of pjadmm.

Each builds its blocks, and returns what `sim_ber` would call with a batch size and an Eb/N0: a
function that gives the sent and the decoded bits. `small` shrinks it for tests.
"""

from collections.abc import Callable

import numpy as np
import torch
from sionna.phy import channel, mapping, mimo, nr, ofdm
from sionna.phy.channel import tr38901
from sionna.phy.fec import ldpc
from sionna.phy.utils import ebnodb2no
from torch import Tensor

Simulation = Callable[[int, float], tuple[Tensor, Tensor]]
_CARRIER = 3.5e9
_BITS = 4  # per symbol
_RATE = 0.5


def _panel(rows: int, columns: int) -> tr38901.AntennaArray:
    return tr38901.AntennaArray(rows, columns, "dual", "cross", "38.901", _CARRIER)


def _umi(rows: int, columns: int) -> tr38901.UMi:
    handset = tr38901.Antenna("single", "V", "omni", _CARRIER)
    unscaled = {"enable_pathloss": False, "enable_shadow_fading": False}
    return tr38901.UMi(_CARRIER, "low", handset, _panel(rows, columns), "uplink", **unscaled)


def _drop(model: tr38901.UMi, batch_size: int, users: int) -> None:
    speed = {"min_ut_velocity": 1.0, "max_ut_velocity": 1.0}
    model.set_topology(*channel.gen_single_sector_topology(batch_size, users, "umi", **speed))


class _Sender:
    """Sends one codeword on each stream, over a grid with two symbols of pilots."""

    def __init__(self, users: int, streams: int, subcarriers: int, spacing: float) -> None:
        pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
        self.grid = ofdm.ResourceGrid(14, subcarriers, spacing, users, streams, **pilots)
        self.streams = mimo.StreamManagement(np.ones((1, users), int), streams)
        n = int(self.grid.num_data_symbols) * _BITS
        self.encoder = ldpc.LDPC5GEncoder(int(n * _RATE), n, _BITS)
        self._source = mapping.BinarySource()
        self._mapper = mapping.Mapper("qam", _BITS)
        self._to_grid = ofdm.ResourceGridMapper(self.grid)

    def __call__(self, batch_size: int) -> tuple[Tensor, Tensor]:
        grid = self.grid
        bits = self._source([batch_size, grid.num_tx, grid.num_streams_per_tx, self.encoder.k])
        return bits, self._to_grid(self._mapper(self.encoder(bits)))


def _ls_and_lmmse(sender: _Sender, model: channel.ChannelModel) -> Simulation:
    fading = channel.OFDMChannel(model, sender.grid, normalize_channel=True)
    estimator = ofdm.LSChannelEstimator(sender.grid, "lin")
    equalizer = ofdm.LMMSEEqualizer(sender.grid, sender.streams)
    demapper = mapping.Demapper("app", "qam", _BITS)
    decoder = ldpc.LDPC5GDecoder(sender.encoder)

    def simulate(batch_size: int, ebno_db: float) -> tuple[Tensor, Tensor]:
        no = ebnodb2no(ebno_db, _BITS, _RATE, sender.grid)
        bits, x = sender(batch_size)
        y = fading(x, no)
        x_hat, no_eff = equalizer(y, *estimator(y, no), no)
        return bits, decoder(demapper(x_hat, no_eff))

    return simulate


def umi_uplink(small: bool) -> Simulation:
    users = 2 if small else 16
    model = _umi(1, 2) if small else _umi(4, 8)
    link = _ls_and_lmmse(_Sender(users, 1, 12 if small else 48, 15e3), model)

    def simulate(batch_size: int, ebno_db: float) -> tuple[Tensor, Tensor]:
        _drop(model, batch_size, users)
        return link(batch_size, ebno_db)

    return simulate


def pusch(small: bool) -> Simulation:
    users = 2 if small else 8
    first = nr.PUSCHConfig()
    first.carrier.subcarrier_spacing = 30
    first.carrier.n_size_grid = 1 if small else 16
    first.dmrs.length = 2
    first.dmrs.additional_position = 1
    configs = [first.clone() for _ in range(users)]
    for index, config in enumerate(configs):
        config.n_rnti = index + 1
        config.dmrs.dmrs_port_set = [index]
    transmitter = nr.PUSCHTransmitter(configs)
    receiver = nr.PUSCHReceiver(transmitter)
    model = _umi(1, 2) if small else _umi(4, 8)
    fading = channel.OFDMChannel(model, transmitter.resource_grid, normalize_channel=True)

    def simulate(batch_size: int, ebno_db: float) -> tuple[Tensor, Tensor]:
        _drop(model, batch_size, users)
        coding = int(first.tb.num_bits_per_symbol), float(first.tb.target_coderate)
        no = ebnodb2no(ebno_db, *coding, transmitter.resource_grid)
        x, bits = transmitter(batch_size)
        return bits, receiver(fading(x, no), no)

    return simulate


def cdl_link(small: bool) -> Simulation:
    arrays = _panel(1, 2), _panel(1, 4)
    model = tr38901.CDL("B", 300e-9, _CARRIER, *arrays, "uplink", min_speed=10.0, max_speed=10.0)
    return _ls_and_lmmse(_Sender(1, 4, 12 if small else 64, 15e3), model)


def iterative(small: bool) -> Simulation:
    """Run three passes of MMSE-PIC and of a min-sum decoder, which keeps its state."""
    users = 2 if small else 4
    sender = _Sender(users, 1, 12 if small else 48, 30e3)
    model = _umi(1, 2) if small else _umi(2, 4)
    fading = channel.OFDMChannel(model, sender.grid, normalize_channel=True)
    estimator = ofdm.LSChannelEstimator(sender.grid, "lin")
    detector = ofdm.MMSEPICDetector("bit", "maxlog", sender.grid, sender.streams, 1, "qam", _BITS)
    shared = {"cn_update": "minsum", "num_iter": 12, "return_state": True}
    soft = ldpc.LDPC5GDecoder(sender.encoder, hard_out=False, return_infobits=False, **shared)
    last = ldpc.LDPC5GDecoder(sender.encoder, **shared)

    def simulate(batch_size: int, ebno_db: float) -> tuple[Tensor, Tensor]:
        _drop(model, batch_size, users)
        no = ebnodb2no(ebno_db, _BITS, _RATE, sender.grid)
        bits, x = sender(batch_size)
        y = fading(x, no)
        h_hat, err_var = estimator(y, no)
        beliefs = torch.zeros(*bits.shape[:-1], sender.encoder.n, device=y.device)
        state = None
        for decoder in (soft, soft, last):
            beliefs, state = decoder(detector(y, h_hat, beliefs, err_var, no), msg_v2c=state)
        return bits, beliefs

    return simulate


def awgn(small: bool) -> Simulation:
    k = 100 if small else 1000
    encoder = ldpc.LDPC5GEncoder(k, 2 * k, _BITS)
    source = mapping.BinarySource()
    mapper = mapping.Mapper("qam", _BITS)
    noisy = channel.AWGN()
    demapper = mapping.Demapper("app", "qam", _BITS)
    decoder = ldpc.LDPC5GDecoder(encoder)

    def simulate(batch_size: int, ebno_db: float) -> tuple[Tensor, Tensor]:
        no = ebnodb2no(ebno_db, _BITS, _RATE)
        bits = source([batch_size, k])
        return bits, decoder(demapper(noisy(mapper(encoder(bits)), no), no))

    return simulate


def sionnas_draw(name: str, small: bool) -> Callable[[int], Tensor]:
    """Draw as `Uplink.draw` does for 16 walking users, with one model for all.

    The channel is "umi" or "cdl-c".
    """
    users = 2 if small else 16
    rows, columns = (1, 2) if small else (4, 8)
    sender = _Sender(users, 1, 48, 30e3)
    umi = _umi(rows, columns)
    handset = tr38901.Antenna("single", "V", "omni", _CARRIER)
    speed = {"min_speed": 1.0, "max_speed": 1.0}
    cdl = tr38901.CDL("C", 100e-9, _CARRIER, handset, _panel(rows, columns), "uplink", **speed)
    generate = channel.GenerateOFDMChannel(umi if name == "umi" else cdl, sender.grid, True)
    apply = channel.ApplyOFDMChannel()

    def draw(batch_size: int) -> Tensor:
        _, x = sender(batch_size)
        if name == "umi":
            _drop(umi, batch_size, users)
            return apply(x, generate(batch_size), 1.0)
        h = generate(batch_size * users).unflatten(0, (batch_size, users))  # a user in each entry
        return apply(x, h.transpose(1, 4)[:, 0], 1.0)

    return draw
