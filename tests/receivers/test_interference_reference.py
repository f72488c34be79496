"""The measurement of noise and interference against its plain reference."""

import numpy as np
import pytest
import torch

from pjadmm.links import Uplink
from pjadmm.receivers.estimation.adaptive.estimator import AdaptiveEstimator
from pjadmm.receivers.estimation.interference import local, reference, spikes, window
from pjadmm.receivers.estimation.interference.band import Band

LINK = {"waveform": "pusch", "channel": "tdl-c", "num_users": 1, "precision": "double", "csi": "ls"}


@pytest.fixture(
    scope="module",
    params=[(1, 24, 1, 10), (2, 12, 2, 15), (4, 60, 1, 20), (16, 36, 3, 10), (8, 48, 1, -30)],
    ids=str,
)
def drawn(request):
    """A link, y [1, M, T, F], and its noise and interference alone."""
    names = "num_bs_antennas", "num_subcarriers", "interferers", "inr_db"
    link = Uplink(LINK | dict(zip(names, request.param, strict=True)))
    slot = link.draw(1, seed=1)
    slot.noise[..., :9] *= 2  # so that the tiles differ
    return link, (3 * slot.signal + slot.noise)[:, 0], slot.noise[:, 0]


def everyone_in(y):
    """The fit to all REs: by the tensor code, and by the reference."""
    rows = y.flatten(2)
    count = rows.shape[2]
    found = spikes.covariance_of(rows, torch.tensor([count]).double())
    return found, reference.spiked(rows[0].numpy(), count)


def matrix_of(covariance):
    return ((covariance.vectors * covariance.variances[:, None]) @ covariance.vectors.mH)[0]


def test_the_pilots_give_the_references_noise_and_covariance(drawn):
    link, y, _ = drawn
    estimator = AdaptiveEstimator(link.resource_grid)
    band = Band(estimator.prepared_for(y), estimator.pilots(), estimator.mask.all((0, 1)))
    (null_space,) = band._null_spaces.values()
    samples = null_space.samples(y.flatten(2)).on_pilots
    wanted = reference.null_samples(y[0].numpy(), estimator.pilots())
    assert samples.num_samples == wanted.shape[1]

    found = spikes.spikes_in(*samples)
    fit = reference.spiked(wanted, wanted.shape[1])
    assert found.rank == fit.rank and float(found.level) == pytest.approx(fit.level, rel=1e-4)

    ours, theirs = everyone_in(y)
    covariance = matrix_of(window._cautious(samples, ours.covariance))
    np.testing.assert_allclose(covariance, reference.pilots_covariance(wanted, theirs), atol=1e-3)


@pytest.mark.parametrize("is_first_round", [True, False])
def test_a_residual_gives_the_references_covariance_on_each_subcarrier(drawn, is_first_round):
    _, y, residual = drawn
    counts = torch.full(residual.shape[2:], 0.8).double()
    if is_first_round:
        counts[[symbol not in (2, 11) for symbol in range(14)]] = 0
        residual = residual * (counts > 0)
    ours, theirs = everyone_in(y) if is_first_round else (None, None)
    wanted = reference.local_covariances(residual[0].numpy(), counts.numpy(), theirs)

    # R(f) times the identity, whose columns stand in the place of the symbols
    antennas, _, width = residual.shape[1:]
    identity = torch.eye(antennas, dtype=y.dtype)[None, None, :, :, None].repeat(1, 1, 1, 1, width)
    found = local.local_covariance(residual, counts[None], ours).power(1).times(identity)
    np.testing.assert_allclose(found[0, 0].permute(2, 0, 1), wanted, atol=1e-6)
