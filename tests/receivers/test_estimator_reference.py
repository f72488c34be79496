"""The adaptive estimator against its plain reference."""

import numpy as np
import pytest
import torch

from pjadmm.links import Uplink
from pjadmm.receivers.estimation import reference
from pjadmm.receivers.estimation.adaptive.estimator import AdaptiveEstimator
from pjadmm.receivers.estimation.adaptive.pilots import WindowPilots, windows_of
from pjadmm.receivers.estimation.adaptive.regression import Symbols

LINK = {"channel": "tdl-c", "num_subcarriers": 24, "num_bs_antennas": 6, "num_users": 3, "speed": 9}


@pytest.mark.parametrize("with_data", [False, True])
@pytest.mark.parametrize("ebno_db", [-5.0, 15.0])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"num_bs_antennas": 1, "num_users": 1},
        {"pilot_symbols": [2], "delay_spread": 1e-6},
        {"pilot_symbols": [1, 5, 9, 12], "channel": "tdl-d", "speed": 60},
        {"waveform": "pusch", "num_users": 4, "channel": "umi", "num_bs_antennas": 16},
    ],
    ids=str,
)
def test_it_gives_the_references_estimate(keys, ebno_db, with_data):
    link = Uplink(LINK | keys | {"csi": "ls", "precision": "double"})
    slot = link.draw(1, seed=1)
    y, no = link.observe(slot, ebno_db)
    y = y / no.sqrt()
    estimator = AdaptiveEstimator(link.resource_grid)
    values = estimator.pilots()
    is_data = ~estimator.mask.reshape(values.shape)
    (window,) = windows_of(values)
    pilots = WindowPilots.of(window, values, is_data, np.arange(24))

    # The first stream has failed, and the others are known.
    variance = is_data * 0.3 * (np.arange(len(values)) == 0)[:, None, None]
    beliefs = (slot.x[0, :, 0].numpy() * is_data * (1 - variance), variance)
    data = Symbols(*(torch.tensor(x[None]) for x in beliefs)) if with_data else None
    h_hat, err_var = estimator(y, torch.ones(()).double(), data)
    wanted = reference.estimate(y[0, 0].numpy(), pilots, *beliefs[: 2 * with_data])

    found = h_hat[0, 0, :, :, 0].transpose(0, 1).numpy(), err_var[0, 0, 0, :, 0].numpy()
    np.testing.assert_allclose(found[0], wanted[0], atol=1e-4)
    np.testing.assert_allclose(found[1], wanted[1], rtol=1e-3)
