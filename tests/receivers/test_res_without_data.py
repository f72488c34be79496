"""REs that have only pilots, in symbols that also have data."""

import warnings

import pytest
import torch
from running import device
from sionna.phy import mimo, nr

from pjadmm.receivers import PJADMMDetectorWithPrior, PJADMMEqualizer, PJADMMWarning


@pytest.mark.parametrize("backend", ["numba", "tensor", "triton"])
@pytest.mark.parametrize("with_prior", [False, True])
def test_they_count_as_converged_and_give_no_warning(backend, with_prior):
    config = nr.PUSCHConfig()
    config.carrier.n_size_grid = 1
    config.dmrs.length = 2
    config.dmrs.additional_position = 1
    config.dmrs.num_cdm_groups_without_data = 1
    place = {"device": "cuda:0" if device(backend) == "cuda" else "cpu"}
    sender = nr.PUSCHTransmitter(config, **place)
    x, _ = sender(1)
    h = torch.ones(1, 1, 2, 1, 1, 1, 1, dtype=x.dtype, **place)
    grid = sender.resource_grid, mimo.StreamManagement([[1]], 1)
    if with_prior:
        block = PJADMMDetectorWithPrior("bit", "app", *grid, 1, "qam", 4, backend=backend, **place)
        prior = [x.real.new_zeros(1, 1, 1, 4 * sender.resource_grid.num_data_symbols)]
    else:
        block = PJADMMEqualizer(*grid, num_bits_per_symbol=4, backend=backend, **place)
        prior = []
    with warnings.catch_warnings():
        warnings.simplefilter("error", PJADMMWarning)
        block(h[:, :, :, 0, 0] * x, h, *prior, 0.0, 1e-3)
    is_pilot = sender.pilot_pattern.mask[0, 0].bool()
    assert is_pilot.float().mean() > 0.1 and block.stats.converged.all()
    assert not block.stats.erased.any() and not block.stats.iterations[0, 0][is_pilot].any()
