"""The rounds of a lone user, who has nothing to cancel, against Sionna's MMSE-PIC loop."""

import numpy as np
import pytest
import torch
from sionna.phy import config, mapping, mimo, nr, ofdm
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from pjadmm.receivers import PJADMMReceiver
from pjadmm.receivers.feedback.demap import demap_with_prior

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
SLOTS = 48


class Link:
    """One codeword on all layers. An estimated channel has three taps; a known one is i.i.d."""

    def __init__(self, pusch, estimated, layers, antennas, bits_per_symbol, no_db):
        config.seed = 2
        torch.manual_seed(2)
        self.layers, self.bits_per_symbol = layers, bits_per_symbol
        self.sm, no = mimo.StreamManagement([[1]], layers), torch.tensor(10 ** (no_db / 10))
        x, estimator = self._pusch() if pusch else self._plain()
        symbols, width = x.shape[-2:]
        h = torch.randn(SLOTS, 1, antennas, 1, layers, symbols, width, dtype=x.dtype)
        if estimated:
            delays = torch.arange(3)[:, None] * torch.arange(width) / 96
            h = (h[..., :1, :3] @ torch.exp(-2j * torch.pi * delays) / 3**0.5).expand(h.shape)
        y = (h * x[:, None, None]).sum((3, 4))
        y = y + no**0.5 * torch.randn_like(y)
        self.inputs = y, *(estimator(y, no) if estimated else (h, torch.tensor(0.0))), no

    def _plain(self):
        pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1, 6]}
        self.rg = ofdm.ResourceGrid(8, 24, 30e3, 1, self.layers, **pilots)
        n = int(self.rg.num_data_symbols) * self.layers * self.bits_per_symbol
        self.coder = self.code = LDPC5GEncoder(n // 2, n, self.bits_per_symbol)
        self.bits = mapping.BinarySource()([SLOTS, 1, n // 2])
        self.order, self.signs = torch.arange(n), 1
        x = mapping.Mapper("qam", self.bits_per_symbol)(self.code(self.bits))
        x = ofdm.ResourceGridMapper(self.rg)(x.reshape(SLOTS, 1, self.layers, -1))
        return x, ofdm.LSChannelEstimator(self.rg, "lin")

    def _pusch(self):
        user = nr.PUSCHConfig(num_layers=self.layers, num_antenna_ports=self.layers)
        user.carrier.n_size_grid, user.dmrs.additional_position = 2, 1
        user.tb.mcs_index = {2: 7, 4: 13}[self.bits_per_symbol]
        self.coder = nr.PUSCHTransmitter(user)
        self.rg, encoder = self.coder.resource_grid, self.coder._tb_encoder
        x, self.bits = self.coder(SLOTS)

        # Where each bit of the layers lies in the codeword, and its scrambling
        self.code = encoder.ldpc_encoder
        mapped = torch.arange(encoder.n).reshape(-1, self.layers, self.bits_per_symbol)
        mapped = mapped.transpose(0, 1).flatten()
        self.order = encoder.output_perm_inv.argsort()[mapped]
        self.signs = 1 - 2 * encoder.scrambler(torch.zeros(1, 1, encoder.n))[..., mapped]
        return x, nr.PUSCHLSChannelEstimator(self.rg, 1, 1, 2, "lin")

    def errors(self, bits):
        return int(
            (bits.reshape(SLOTS, 1, -1)[..., : self.bits.shape[-1]] != self.bits).any(-1).sum()
        )

    def ours(self, **options):
        self.receiver = PJADMMReceiver(self.coder, self.rg, self.sm, **options)
        return self.errors(self.receiver(*self.inputs)[0])

    def sionnas(self):
        y, h_hat, err_var, no = self.inputs
        detect = ofdm.MMSEPICDetector(
            "bit", "app", self.rg, self.sm, 1, "qam", self.bits_per_symbol
        )
        believe = LDPC5GDecoder(self.code, hard_out=False, return_infobits=False)
        belief = torch.zeros(SLOTS, 1, self.code.n)
        for left in reversed(range(4)):
            prior = (belief[..., self.order] * self.signs).reshape(SLOTS, 1, self.layers, -1)
            llr = detect(y, h_hat, prior, err_var, no).reshape(SLOTS, 1, -1) * self.signs
            llr = llr[..., self.order.argsort()]
            belief = (believe if left else LDPC5GDecoder(self.code))(llr)
        return self.errors(belief)


@pytest.mark.parametrize(
    "case",
    [
        (False, False, 1, 8, 8, -5.2),
        (False, False, 3, 4, 4, -2.1),
        (False, True, 4, 4, 6, -12.5),
        (True, False, 2, 2, 4, -5.8),
        (True, True, 4, 4, 2, -0.5),
    ],
    ids=str,
)
def test_four_rounds_fail_no_more_blocks_than_sionnas_loop(case):
    link = Link(*case)
    theirs = link.sionnas()
    assert 5 <= theirs < link.ours(rounds=1)
    assert link.ours() <= theirs + 2  # on the same slots, a block or two fall either way


@pytest.mark.parametrize("estimated", [False, True])
@pytest.mark.parametrize("no_db", [2.0, 25.0])
def test_a_hopeless_slot_stops_early(estimated, no_db):
    """A new estimate fits the beliefs, so for some rounds they confirm themselves."""
    link = Link(False, estimated, 4, 4, 4, no_db)
    assert link.ours(rounds=12) == SLOTS
    assert link.receiver.rounds_used.float().mean() < (6 if estimated and no_db < 20 else 2.5)


def test_a_slot_that_improves_slowly_goes_on():
    link = Link(False, False, 4, 4, 6, -9.0)
    assert link.ours(rounds=12) < link.ours(rounds=4)
    link.ours(rounds=12)
    assert link.receiver.rounds_used.max() > 6


@pytest.mark.parametrize("bits", [4, 6, 8])
@pytest.mark.parametrize("given", [np.asarray, lambda x: x], ids=["numpy", "torch"])
def test_demapping_with_priors_is_sionnas(bits, given):
    torch.manual_seed(1)
    x_hat, no_eff = torch.randn(3, 50, dtype=torch.complex64), torch.rand(3, 50) + 0.3
    no_eff[0, 0] = torch.inf
    prior = 2 * torch.randn(3, 50, bits)
    wanted = mapping.Demapper("app", "qam", bits)(x_hat, no_eff, prior) - prior.flatten(1)
    found = demap_with_prior(*map(given, (x_hat, no_eff, torch.tanh(-prior.flatten(1) / 2))))
    np.testing.assert_allclose(found, wanted, atol=2e-3)
