"""`pjadmm conformance`: its link, its intervals, and its published margins."""

import json

import numpy as np
import py3gpp
import pytest
from manual import stored, text_of
from scipy import optimize, stats
from typer.testing import CliRunner

from pjadmm.links.reference_channel import Delivery, HarqLink
from pjadmm.scenarios import ScenarioError, cli
from pjadmm.scenarios.reports import tables
from pjadmm.scenarios.studies import conformance


def test_the_link_has_the_reference_channels_sizes_and_the_stated_snr():
    """The mean of 64 blocks on 2 antennas in 4 slots is good to about 4 %."""
    channels = [requirement.channel for requirement in conformance.REQUIREMENTS[::2]]
    sizes = [HarqLink(channel).grants[0].tb_size for channel in channels]
    codes = {2: ("QPSK", 193), 16: ("16QAM", 658), 20: ("64QAM", 567)}
    for channel, size in zip(channels, sizes, strict=True):
        modulation, rate = codes[channel.mcs_index]
        assert size == py3gpp.nrTBS(modulation, channel.layers, 24, 144, rate / 1024)
    for channel in channels[0], channels[3]:
        draws = HarqLink(channel).draw(64, seed=0)
        assert draws.signal.abs().square().mean() == pytest.approx(1, abs=0.12)
        assert draws.noise.abs().square().mean() == pytest.approx(1, abs=0.01)


def test_the_interval_covers_a_known_margin():
    """A block needs a second transmission beyond a normal margin. Of 60 intervals of 95 %, fewer
    than 52 would cover with a probability of 0.3 %."""
    fails = stats.norm(5, 2)
    truth = optimize.brentq(lambda x: 1 / (1 + fails.cdf(x)) - 0.7, 0, 10)

    def found(seed):
        limits = fails.rvs(200, seed)
        return conformance.margin_of(lambda x: Delivery(np.ones(200), 1 + (x > limits)), 3.0)

    rows = list(map(found, range(60)))
    assert sum(row["margin_low"] < truth < row["margin_high"] for row in rows) >= 52
    assert max(row["margin_high"] - row["margin_low"] for row in rows) < 1.2


def test_the_command_prints_margins_and_says_what_they_are_not(tmp_path):
    """Eight blocks give a margin to about 0.5 dB."""
    arguments = ["conformance", "--row", "2", "--depth", "0.016", "--out", str(tmp_path)]
    printed = CliRunner().invoke(cli.app, arguments, catch_exceptions=False).output
    assert "without radio impairments" in printed and "no certification" in printed
    (row,) = json.loads((tmp_path / "conformance.json").read_text())["rows"]
    for label, wanted in stored("conformance")["rows"][1]["margins"].items():
        assert tables.decibels(row["margins"][label], "margin") in printed
        assert row["margins"][label]["margin_db"] == pytest.approx(wanted["margin_db"], abs=1.5)
    with pytest.raises(ScenarioError, match="--row must be from 1 to 10"):
        conformance.main(tmp_path, [11], 1)


def test_the_published_margins_are_the_stored_ones():
    rows = stored("conformance")["rows"]
    assert [row["required_db"] for row in rows] == [x.snr_db for x in conformance.REQUIREMENTS]
    assert tables.markdown(*conformance.summary(rows)) in text_of("docs/measurements/cell.md")
