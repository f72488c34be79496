"""The links and the runner on Sionna 1.2. Sionna 0.19 has the layers only."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from direct import OLD
from tiny import LINK, SCENARIO, TOML, counts

from pjadmm.scenarios import ScenarioError, load, run

if OLD:

    def test_the_runner_says_which_sionna_it_needs(tmp_path):
        with pytest.raises(ScenarioError, match=r"Sionna 2 or 1.2.*pjadmm\[keras\]"):
            run(SCENARIO, tmp_path)

    def test_the_benchmark_needs_no_links(tmp_path):
        from pjadmm.scenarios.studies import bench

        rows = bench.main(tmp_path, None, True, None)["calls"]
        assert json.loads((tmp_path / "bench.json").read_text())["calls"] == rows
        assert rows[-1]["name"] == "sionna lmmse, graph" and rows[-1]["us_per_re"] > 0

else:
    from pjadmm.links import Uplink

    def test_the_adaptive_estimator_is_refused(tmp_path):
        with pytest.raises(ValueError, match="needs Sionna 2"):
            Uplink(LINK | {"csi": "adaptive"})
        with pytest.raises(ScenarioError, match="needs Sionna 2"):
            run(SCENARIO, tmp_path, {"receivers": [{"name": "pjadmm", "csi": "adaptive"}]})

    def test_the_demo_is_one_that_runs_without_that_estimator():
        assert load("demo") == load("umi-deep")

    def test_the_same_scenario_file_runs_resumes_and_names_its_framework(tmp_path):
        (tmp_path / "tiny.toml").write_text(TOML, "utf-8")
        cut = {"batch_size": 1, "stop.max_blocks": 8, "ebno_db": [-20, 30], "latency.repeats": 0}
        cut["receivers.1.max_blocks"] = 4
        results = run(tmp_path / "tiny.toml", tmp_path / "out", cut, plots=False)
        assert [row["bler"] for row in results.points] == [1, 0, 1, 0]
        assert (
            json.loads((tmp_path / "out" / "results.json").read_text())["framework"] == "tensorflow"
        )
        journal = tmp_path / "out" / "units.jsonl"
        journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:3]))
        again = run(
            tmp_path / "tiny.toml", tmp_path / "out", {**cut, "latency.repeats": 2}, plots=False
        )
        assert counts(again) == counts(results) and again.latency[0]["equalizer_p50_ms"] > 0

    @pytest.mark.parametrize(
        "link",
        [
            {
                "channel": "cdl-c",
                "waveform": "pusch",
                "modulation": "16qam",
                "csi": "ls",
                "num_subcarriers": 24,
                "decoder": "layered",
                "decoder_iterations": 2,
            },
            {
                "channel": "tdl-d",
                "domain": "time",
                "num_subcarriers": 24,
                "num_cells": 2,
                "speed": 1,
            },
            {"csi": "lmmse", "modulation": ["qpsk", "16qam"], "num_bs_antennas": 4},
        ],
    )
    def test_links_decode_without_noise(link):
        uplink = Uplink({**LINK, "num_bs_antennas": 16, **link}, "lmmse")
        draw = uplink.draw(1, seed=1)
        y, no = uplink.observe(draw, 30.0)
        np.testing.assert_array_equal(uplink.receiver("lmmse")(y, draw.h, no).bits, draw.bits)

    @pytest.mark.parametrize(
        "receiver",
        [{"name": "pjadmm"}, {"name": "lmmse", "decoder": "sionna"}, {"name": "mmse-pic"}],
    )
    def test_rounds_gain(receiver):
        sizes = {"num_users": 4, "num_ofdm_symbols": 8, "decoder_iterations": 6}
        uplink = Uplink({**LINK, **sizes, "csi": "ls"})
        draw = uplink.draw(20, seed=1)
        y, no = uplink.observe(draw, 2.0)
        one, more = (
            np.any(uplink.receiver(chosen)(y, draw.h, no).bits != draw.bits, -1).sum()
            for chosen in ("lmmse-fast", {**receiver, "rounds": 3})
        )
        share = 0.85 if receiver["name"] == "mmse-pic" else 0.7  # it keeps its estimate
        assert more < share * one

    def test_the_training_example_learns(capsys):
        example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "train.py"))
        learned = example["train"](3, 1)
        first, last = map(float, re.findall(r"(-?[\d.]+) dB", capsys.readouterr().out))
        assert len(learned["rho_scale"]) == 8 and last < first
