"""A UMi link written straight against Sionna, for any generation, sharing no code with ours."""

from importlib import import_module

import numpy as np

from pjadmm.receivers.support.installed import sionna_major

OLD = sionna_major() == 0
phy = import_module("sionna" if OLD else "sionna.phy")
channel, mapping, mimo, ofdm, utils = (
    getattr(phy, n) for n in ("channel", "mapping", "mimo", "ofdm", "utils")
)
ldpc = import_module(f"{phy.__name__}.fec.ldpc")
tr38901 = import_module(f"{phy.__name__}.channel.tr38901")


def call(block, *inputs):
    return block(list(inputs)) if OLD else block(*inputs)


class DirectLink:
    """8 antennas, 4 users, 12 subcarriers, 4 symbols, 16-QAM at rate 1/2."""

    def __init__(self, csi="perfect"):
        self.rg = ofdm.ResourceGrid(
            4, 12, 30e3, 4, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[0]
        )
        self.sm = mimo.StreamManagement(np.ones((1, 4)), 1)
        user = tr38901.AntennaArray(1, 1, "single", "V", "omni", 3.5e9)
        station = tr38901.AntennaArray(1, 4, "dual", "cross", "38.901", 3.5e9)
        self.model = tr38901.UMi(3.5e9, "low", user, station, "uplink", False, False)
        self.channel = channel.OFDMChannel(
            self.model,
            self.rg,
            normalize_channel=True,
            return_channel=True,
            **({"add_awgn": True} if OLD else {}),
        )
        self.source = (utils if OLD else mapping).BinarySource()
        self.encoder = ldpc.LDPC5GEncoder(72, 144, 4)
        self.decoder = ldpc.LDPC5GDecoder(self.encoder)
        self.mapper, self.to_grid = mapping.Mapper("qam", 4), ofdm.ResourceGridMapper(self.rg)
        self.estimator = ofdm.LSChannelEstimator(self.rg) if csi == "ls" else None
        self.detectors = [ofdm.LinearDetector("lmmse", "bit", "app", self.rg, self.sm, "qam", 4)]

    def all_decoded(self, batch_size, ebno_db):
        no = utils.ebnodb2no(ebno_db, 4, 0.5, self.rg)
        self.model.set_topology(
            *channel.gen_single_sector_topology(batch_size, 4, "umi", max_ut_velocity=0.0)
        )
        bits = self.source([batch_size, 4, 1, 72])
        y, h = call(self.channel, self.to_grid(self.mapper(self.encoder(bits))), no)
        h_hat, err_var = call(self.estimator, y, no) if self.estimator else (h, 0.0)
        return bits, [self.decoder(call(d, y, h_hat, err_var, no)) for d in self.detectors]

    def __call__(self, batch_size, ebno_db):
        bits, decoded = self.all_decoded(batch_size, ebno_db)
        return bits, decoded[-1]
