"""Receivers with several rounds, on links and in scenarios."""

from functools import cache

import pytest
import torch
from sionna.phy import ofdm
from tiny import SCENARIO

from pjadmm.links import Uplink
from pjadmm.links.timing import time_stages
from pjadmm.receivers import PJADMMReceiver
from pjadmm.scenarios import ScenarioError, load, run

pytestmark = pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
LINK = {"channel": "rayleigh", "num_bs_antennas": 4, "num_users": 4, "num_subcarriers": 12}
LINK |= {"num_ofdm_symbols": 8}


@cache
def slots(ebno_db=3.0, **keys):
    link = Uplink({**LINK, **keys})
    draw = link.draw(30, seed=1)
    y, no = link.observe(draw, ebno_db)
    return link, (y, draw.h, no), draw.bits


def failed(receiver, **keys):
    link, inputs, bits = slots(**keys)
    return (link.receiver(receiver)(*inputs).bits != bits).any(-1)


def plugged(grid, streams, _):
    return ofdm.LMMSEEqualizer(grid, streams)


@pytest.mark.parametrize(
    "name", ["pjadmm", "lmmse", "zf", "ep", "kbest", "mmse-pic", "ep-fast", "cg", "admin", plugged]
)
def test_every_kind_of_receiver_gains_from_rounds(name):
    keys = {"modulation": "qpsk", "ebno_db": 0.0} if name == "kbest" else {}  # for a short search
    assert failed({"name": name, "rounds": 3}, **keys).sum() < 0.8 * failed(name, **keys).sum()


@pytest.mark.parametrize("feedback", ["soft", "hard"])
@pytest.mark.parametrize(
    "keys",
    [{}, {"csi": "ls", "num_cells": 2, "interference_db": -25.0, "ebno_db": 6.0}],
    ids=["perfect", "cells"],
)
def test_sionnas_lmmse_and_decoder_get_the_help_that_ours_get(feedback, keys):
    options = {"rounds": 3, "feedback": feedback}
    ours = failed({"name": "lmmse-fast", **options}, **keys)
    theirs = failed({"name": "lmmse", "decoder": "sionna", **options}, **keys)
    # The decoders keep different halves of their messages, which tips a block on the edge.
    assert ours.sum() > 5 and (ours != theirs).sum() <= 0.02 * ours.numel()


@pytest.mark.parametrize(
    "keys",
    [
        {"modulation": ("qpsk", "16qam", "64qam", "16qam")},
        {
            "waveform": "pusch",
            "num_users": 2,
            "streams_per_user": 2,
            "csi": "ls",
            "mcs_index": (8, 14),
            "ebno_db": 4.0,
        },
    ],
    ids=["ofdm", "pusch"],
)
def test_users_may_differ(keys):
    one, more = (failed({"name": "pjadmm", "rounds": rounds}, **keys) for rounds in (1, 3))
    assert more.sum() < 0.8 * one.sum()


def test_the_scenarios_receiver_is_the_block_and_its_latency_counts_every_round():
    link, (y, h, no), _ = slots()
    receive, laps = link.receiver({"name": "pjadmm", "rounds": 4}), []
    found = receive(y, h, no, lambda: laps.append(0))
    bits, valid = PJADMMReceiver(link.waveform.coder, link.resource_grid, link.stream_management)(
        y, h, 0.0, no
    )
    assert torch.equal(found.bits, bits[:, :, 0]) and (found.valid == valid[..., 0].numpy()).all()
    assert len(laps) == 4 * found.rounds.max() > 8 and time_stages(
        receive, "cpu", y, h, no
    ).shape == (4,)


def test_results_give_the_rounds_the_wrongly_cancelled_and_the_gain_over_one_pass(tmp_path):
    """A code of 12 bits is so short that noise often passes for another codeword."""
    receivers = [{"name": "lmmse-fast", "rounds": 3}, "lmmse-fast"]
    link = {**SCENARIO["link"], "num_subcarriers": 4, "coderate": 0.75, "decoder_iterations": 20}
    stop = {"block_errors": 1000, "max_blocks": 400}
    scenario = SCENARIO | {"receivers": receivers, "link": link, "stop": stop, "batch_size": 50}
    results = run(scenario, tmp_path, {"latency.repeats": 2}, plots=False)
    low, _, high = results.curve("lmmse-fast rounds=3")
    assert (
        0 < low["wrongly_cancelled"] < low["block_errors"] and low["rounds"] > high["rounds"] == 1
    )
    assert results.curve("lmmse-fast")[0]["rounds"] is None and len(results.latency) == 2
    assert results.summary[0]["reference"] == "lmmse-fast"


@pytest.mark.parametrize(
    "receiver, link, message",
    [
        ({"rounds": 0}, {}, "rounds: must be greater"),
        ({"rounds": 2}, {"coderate": 1}, "needs a coderate below 1"),
        ({"feedback": "hard"}, {}, "only with rounds above 1"),
        ({"rounds": 2, "data_pilots": False}, {}, "only with an estimated channel"),
        ({"name": "ep", "rounds": 2, "feedback": "soft"}, {}, "ep can only cancel"),
        ({"name": "mmse-pic", "rounds": 2, "feedback": "soft"}, {"num_cells": 2}, "on one cell"),
    ],
)
def test_keys_without_effect_are_refused(receiver, link, message):
    with pytest.raises(ScenarioError, match=message):
        load({"receivers": [{"name": "pjadmm", **receiver}], "link": link})
