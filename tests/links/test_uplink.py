import copy
import itertools
import pickle
import warnings

import numpy as np
import pytest
import torch
from sionna.phy import config
from sionna.phy.utils import ebnodb2no, sim_ber
from tiny import LINK

from pjadmm.links import Uplink
from pjadmm.links.config import THREE_GPP, LinkConfig
from pjadmm.links.receiver_config import RECEIVERS
from pjadmm.links.waveforms import pusch_config

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
SMALL = {**LINK, "num_bs_antennas": 16}


def bler(link, ebno_db, receiver="pjadmm", batch=3):
    uplink = Uplink(link, receiver)
    config.seed = 1
    sent, got = uplink(batch, ebno_db)
    assert sent.shape[1] == uplink.link.blocks_per_slot
    return float((sent != got).any(-1).float().mean())


@pytest.mark.parametrize("channel", THREE_GPP)
def test_every_3gpp_channel_separates_its_users(channel):
    link = {**SMALL, "channel": channel, "speed": 3}
    assert bler(link, 25) == 0 and bler(link, -30) == 1


PUSCH = {
    "waveform": "pusch",
    "num_bs_antennas": 16,
    "num_users": 2,
    "num_subcarriers": 24,
    "channel": "tdl-a",
}


@pytest.mark.parametrize(
    "link",
    [
        {**SMALL, "num_users": 5, "csi": "ls"},  # 12 subcarriers are no multiple of 5
        {**SMALL, "num_users": 5, "csi": "ls", "interpolation": "lin"},
        {**SMALL, "num_users": 13},
        {**SMALL, "channel": "uma", "streams_per_user": 2, "precision": "double"},
        {**SMALL, "channel": "tdl-c", "num_cells": 3, "csi": "ls", "correlation": 0.5},
        {**SMALL, "channel": "umi", "domain": "time", "num_subcarriers": 24, "csi": "ls"},
        {**SMALL, "channel": "cdl-a", "domain": "time", "num_subcarriers": 24, "speed": 1},
        {
            **SMALL,
            "num_subcarriers": 601,
            "num_ofdm_symbols": 14,
            "coderate": "1/4",
            "modulation": "64qam",
            "decoder_iterations": 3,
        },
        {**SMALL, "coderate": 1, "modulation": "1024qam"},
        {**PUSCH, "csi": "ls", "num_users": 3, "streams_per_user": 4, "mcs_index": 4},
        {**PUSCH, "csi": "ls", "num_ofdm_symbols": 2, "mcs_table": 3, "mcs_index": 18},
        {
            **PUSCH,
            "num_users": 14,
            "num_ofdm_symbols": 7,
            "domain": "time",
            "num_subcarriers": 48,
            "mcs_index": 2,
        },
    ],
    ids=lambda link: ",".join(f"{k}={v}" for k, v in link.items() if SMALL.get(k) != v),
)
def test_links_decode_without_noise(link):
    assert bler(link, 35, batch=1) == 0


@pytest.mark.parametrize("name", RECEIVERS)
def test_every_receiver_decodes(name):
    with torch.compiler.set_stance("force_eager"):  # Sionna's K-best would compile a part
        assert bler(SMALL, 8, name) == 0


@pytest.mark.parametrize(
    "link",
    [
        SMALL,
        {**SMALL, "num_cells": 2, "channel": "umi"},
        {**SMALL, "domain": "time", "num_subcarriers": 24, "channel": "tdl-b"},
    ],
)
def test_the_true_channel_and_the_noise_explain_y(link):
    uplink = Uplink(link)
    draw = uplink.draw(8, seed=2)
    y, no = uplink.observe(draw, 3.0)
    error = y - torch.einsum("brmustf,bustf->brmtf", draw.h, draw.x)
    assert float(no) == pytest.approx(float(ebnodb2no(3.0, 2, 0.5, uplink.resource_grid)), rel=1e-5)
    # 4608 samples or more measure a variance to 1.5 %.
    assert float(error.abs().square().mean()) == pytest.approx(float(no), rel=0.06)


@pytest.mark.parametrize("keys", [{"channel": "rayleigh", "num_cells": 2}, {"waveform": "pusch"}])
def test_interferers_add_their_power_and_leave_the_users_draw(keys):
    keys = {"num_users": 2, "num_bs_antennas": 8, "num_subcarriers": 24} | keys
    alone = Uplink(keys).draw(32, seed=1)
    draw = Uplink(keys | {"interferers": 3, "inr_db": 7}).draw(32, seed=1)
    assert torch.equal(draw.signal, alone.signal)
    interference = draw.noise - alone.noise
    # At least 768 fading coefficients give the power to 3.6 %.
    assert float(interference.abs().square().mean()) == pytest.approx(3 * 10**0.7, rel=0.12)
    if keys.get("channel") == "rayleigh":
        assert (torch.linalg.matrix_rank(interference.flatten(3), rtol=1e-3) == 3).all()
    with pytest.raises(ValueError, match="interferers above 0"):
        Uplink(keys | {"inr_db": 7})


def test_power_control_path_loss_and_other_cells_set_the_users_power():
    def power(**link):
        h = Uplink({**SMALL, "channel": "umi", **link}).draw(4, seed=1).h
        return 10 * h.abs().square().mean((2, 4, 5, 6)).log10().numpy()

    np.testing.assert_allclose(
        power(num_cells=2, interference_db=-7)[0], [[0, 0, -7, -7], [-7, -7, 0, 0]], atol=1e-3
    )
    raw = power(power_control=False)
    assert raw.max() < -50 and np.ptp(raw) > 10
    assert (
        bler(
            {**SMALL, "channel": "umi", "power_control": False},
            170,
            {"name": "pjadmm", "fallback": True},
        )
        == 0
    )


def test_correlated_rayleigh_has_its_correlation():
    h = Uplink({**LINK, "correlation": 0.7}).draw(2000, seed=1).h[:, 0, :, :, 0, 0, 0]
    measured = torch.einsum("bmk,bnk->mn", h, h.conj()) / 4000
    wanted = 0.7 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    np.testing.assert_allclose(measured, wanted, atol=0.06)  # four deviations of 1/sqrt(4000)


def test_a_seed_fixes_a_draw_whatever_came_before():
    uplink = Uplink({**SMALL, "channel": "umi"})
    first, _, again = uplink.draw(2, 5), uplink.draw(3, 6), uplink.draw(2, 5)
    torch.testing.assert_close(first, again, rtol=0, atol=0)


@pytest.mark.parametrize(
    "shape", [(1, 4, 2), (1, 4, 2, 12), (1, 4, 2, 3, 12), (1, 1, 4, 2, 1, 3, 12)]
)
def test_a_channel_file_is_used_as_it_is(tmp_path, shape):
    h = np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]
    np.savez(tmp_path / "h.npz", h=h, note=[1])
    link = {**LINK, "channel": "file", "channel_file": str(tmp_path / "h.npz")}
    wanted = np.broadcast_to(h.reshape(4, 2, -1, 12 if len(shape) > 3 else 1), (4, 2, 3, 12))
    np.testing.assert_allclose(Uplink(link).draw(2).h[1, 0, :, :, 0], wanted, rtol=1e-6)
    assert bler(link, 20) == 0


def test_long_codewords_are_split_within_the_limits_of_the_code():
    for rate in (0.2, 0.25, 1 / 3, 0.34, 0.5, 0.94):
        k, n, count = LinkConfig(num_subcarriers=3276, modulation="256qam", coderate=rate).code
        assert k <= (8448 if k / n >= 1 / 3 else 3840) and 0.2 <= k / n == pytest.approx(
            rate, abs=1e-3
        )
        assert 0 <= 3276 * 12 * 8 - n * count < 8 * count


@pytest.mark.parametrize("compile_mode", [None, "default"])
def test_it_is_a_monte_carlo_function_for_sim_ber(compile_mode):
    uplink = Uplink({**SMALL, "coderate": 1 if compile_mode else 0.5})
    config.seed = 1
    torch.compiler.reset()
    _, rates = sim_ber(
        uplink, torch.tensor([-30.0, 10.0]), 4, 1, verbose=False, compile_mode=compile_mode
    )
    assert rates.tolist() == [1, 0]


@pytest.mark.parametrize(
    "link", [{**SMALL, "num_ofdm_symbols": 8}, {**PUSCH, "streams_per_user": 2}]
)
def test_each_decoder_serves_a_link_or_one_receiver(link):
    uplink = Uplink({**link, "csi": "ls", "decoder": "layered", "decoder_iterations": 3})
    draw = uplink.draw(32, seed=1)
    y, no = uplink.observe(draw, -3.0)
    layered, flooding, stock = (
        (uplink.receiver({"name": "lmmse", **own})(y, draw.h, no).bits != draw.bits).any(-1).sum()
        for own in ({}, {"decoder": "flooding"}, {"decoder": "sionna"})
    )
    assert layered < flooding == stock


@pytest.mark.parametrize(
    "keys, bits",
    [
        ({"modulation": ["qpsk", "64-QAM", "qpsk"], "num_cells": 2}, (2, 6, 2) * 2),
        ({"waveform": "pusch", "mcs_index": [20, 5, 20], "csi": "ls"}, (6, 2, 6)),
    ],
)
def test_users_may_differ_in_modulation(keys, bits):
    link = Uplink({"channel": "rayleigh", "num_bs_antennas": 16, "num_users": 3, **keys})
    draw = link.draw(2, seed=1)
    assert link.waveform.num_bits_per_symbol == bits
    data = draw.x[:, :, 0, 0].abs().square().mul(100).round()
    assert [len(data[:, i].unique()) > 1 for i in range(len(bits))] == [b > 2 for b in bits]
    # Half of the information bits are ones; the zeros that fill short blocks do not count.
    sent = 2 * link.link.blocks_per_slot * link.waveform.bits_per_block
    assert float(draw.bits.sum()) == pytest.approx(sent / 2, abs=2 * sent**0.5)
    y, no = link.observe(draw, 20.0)
    for receiver in ("pjadmm", "ep-fast", "lmmse"):
        assert torch.equal(link.receiver(receiver)(y, draw.h, no).bits, draw.bits)
    with pytest.raises(ValueError, match="one modulation for all users"):
        link.receiver("ep")
    with pytest.raises(ValueError, match="one for each of a cell's 2 users; got 3"):
        Uplink({**keys, "num_users": 2})


def test_pusch_estimates_on_every_slot_length_and_dmrs():
    """Those that differ in their DMRS symbols, type or length; all ports are in use."""
    seen = set()
    for symbols, kind, length, extra in itertools.product(range(2, 15), (1, 2), (1, 2), range(4)):
        keys = {"waveform": "pusch", "channel": "rayleigh", "csi": "ls", "num_subcarriers": 12}
        keys |= {"dmrs_type": kind, "dmrs_length": length, "dmrs_additional_position": extra}
        keys |= {"num_ofdm_symbols": symbols, "num_users": 2 * (kind + 1) * length}
        try:
            link = LinkConfig(**keys, num_bs_antennas=2)
        except ValueError:
            assert length == 2
            continue
        user = pusch_config(link, 0, link.dmrs)
        form = kind, length, extra, len(user.dmrs_symbol_indices)
        if form in seen:
            continue
        seen.add(form)
        uplink = Uplink(link, "lmmse")
        draw = uplink.draw(1, seed=1)
        y, no = uplink.observe(draw, 60.0)
        for estimator in (uplink.waveform.estimator(), uplink.waveform.estimator(stock=True)):
            assert (estimator(y, no)[0] - draw.h).abs().max() < 0.01, keys
    assert len(seen) > 20


@pytest.mark.parametrize(
    "keys", [{"channel": "umi", "speed": 10}, {"channel": "tdl-a", "waveform": "pusch"}]
)
def test_lmmse_estimation_beats_ls_and_leaves_the_users_generators_alone(keys):
    keys = {"num_bs_antennas": 4, "num_users": 2, "num_subcarriers": 24, **keys}
    plain, errors = Uplink({**keys, "csi": "ls"}), []
    config.seed = 3
    wanted = plain.draw(1), plain.draw(20)
    config.seed = 3
    plain.draw(1)
    link = Uplink({**keys, "csi": "lmmse"})
    draw = link.draw(20)
    assert torch.equal(draw.signal, wanted[1].signal) and torch.equal(draw.noise, wanted[1].noise)
    y, no = link.observe(draw, 0.0)
    for each in (plain, link):
        h_hat, err_var = each.estimate(y, draw.h, no)
        errors.append((h_hat - draw.h).abs().square().mean())
    assert errors[1] < 0.5 * errors[0] and 0.3 < errors[1] / err_var.mean() < 3
    assert torch.equal(copy.deepcopy(link).estimate(y, draw.h, no)[0], h_hat)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_link_can_be_copied(clone):
    link = Uplink(LINK, {"name": "pjadmm", "max_iter": 2})
    link.note, results = "mine", []
    for each in (link, again := clone(link)):
        config.seed = 1
        results.append(each(4, -3.0))
    torch.testing.assert_close(*results)
    assert again.note == "mine" and again.resource_grid is not link.resource_grid


def test_a_short_prefix_is_warned_of():
    keys = {**LINK, "channel": "tdl-a", "domain": "time", "num_subcarriers": 24}
    with pytest.warns(UserWarning, match="has 2 samples, but the channel spans 15"):
        Uplink({**keys, "cyclic_prefix_length": 2})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The cyclic prefix")
        Uplink(keys)
