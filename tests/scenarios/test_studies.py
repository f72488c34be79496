import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import decisions, lmmse, rayleigh
from running import solve
from tiny import LINK

from pjadmm.scenarios import ScenarioError, load, run
from pjadmm.scenarios.reports import tables
from pjadmm.scenarios.studies import (
    bench,
    bench_tables,
    chain,
    estimates,
    gains,
    interference,
    limits,
    paper,
    rounds,
)
from pjadmm.scenarios.studies.stopwatch import peak_bytes
from pjadmm.scenarios.studies.workloads import CASES, Workload, contenders

DOCS = Path(__file__).parents[2] / "docs" / "measurements"


def test_the_formula_gives_table_one():
    units = [paper.time_units(size.users, size.iterations) / 1e4 for size in paper.SIZES]
    assert [float(f"{u:.3g}") for u in units] == [2.24, 3.39, 7.73, 10.3]


@pytest.mark.parametrize("size", paper.SIZES, ids=lambda size: str(size.users))
def test_the_papers_claim_and_ours(size):
    """On the same noise, with some 70 errors of MMSE or more; 16 users need more draws for that."""
    no, totals = 128 * 10 ** (-1.2), np.zeros(3, int)
    authors = {"rho": size.rho, "tau": size.tau, "internal": {"raw": True, "ridge": 0.0}}
    for seed in range(4 if size.users == 16 else 2):
        p = rayleigh(size.vectors // 8, 128, size.users, no, 2, seed, np.complex64)
        found = (
            solve("numba", p._replace(no=2.0), bits=2, max_iter=size.iterations, tol=0, **authors),
            solve("numba", p, bits=2, max_iter=size.iterations // 2, tol=0),
            solve("numba", p, bits=None, fallback="always"),
        )
        np.testing.assert_allclose(found[2][0][:4], lmmse(p.y[:4], p.h[:4], no)[0], atol=1e-3)
        totals += [np.sum(np.abs((decisions(x, 2) - p.x).view(float)) > 0.1) for x, *_ in found]
    literal, automatic, exact = totals
    assert exact > 50 and literal <= exact and automatic <= 1.1 * exact


def test_the_paper_command_writes_its_table_and_plots(tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "SIZES", paper.SIZES[:1])
    (row,) = paper.main(tmp_path, 0.005)
    assert row["units_at_paper_T"] == 22400 and row["bits"] == 20 * 16 * 32 and row["sionna_us"] > 0
    assert "one processor per real symbol" in (tmp_path / "table.md").read_text()
    assert {path.name for path in tmp_path.glob("*.png")} == {"ber_iterations.png", "ber_snr.png"}
    sweep = json.loads((tmp_path / "16-users-snr" / "results.json").read_text())["points"]
    np.testing.assert_allclose(
        [r["snr_db"] + 10 * np.log10(128) for r in sweep[:5]], paper.SWEEP_DB, atol=1e-5
    )


def test_the_gains_command_writes_its_table(tmp_path):
    assert len({load({"link": case.link(), "ebno_db": case.ebno_db}) for case in gains.CASES}) == 19
    (row,) = gains.main(tmp_path, [14], 0.005)
    assert set(row["summary"]) == {*gains.COMPARED, "lmmse"}
    assert row["beyond"]["box + fallback"]["bler"][-1] == 0
    assert "| 14 | rayleigh 4x4" in (tmp_path / "gains.md").read_text()
    assert json.loads((tmp_path / "gains.json").read_text())["rows"] == [row]
    with pytest.raises(ScenarioError, match="from 1 to 31"):
        gains.main(tmp_path, [32], 1)


def test_the_gains_command_has_cases_with_rounds(tmp_path, monkeypatch):
    case = rounds.Case("tiny", {**LINK, "csi": "ls", "num_users": 2}, (-6, 0, 12), 6, (0,), 2)
    monkeypatch.setattr(rounds, "CASES", (case,))
    (row,) = gains.main(tmp_path, [20], 1)
    assert json.loads((tmp_path / "gains.json").read_text())["rounds"] == [row]
    assert len(row["curve"]["curves"]) == 6 and len(row["rival"]["curves"]) == 5
    assert "| tiny | 0 | 4 |" in (tmp_path / "gains.md").read_text()


def test_the_published_rounds_are_the_stored_ones_and_never_lose_to_one():
    rows = json.loads((DOCS / "gains.json").read_text())["rounds"]
    page = (DOCS / "rounds.md").read_text()
    assert [row["link"] for row in rows] == [case.name for case in rounds.CASES]
    assert all(tables.markdown(*each) in page for each in rounds.summaries(rows).values())
    for curves in (row["curve"]["curves"] for row in rows):
        one, four = (curves[f"pjadmm, {x}"]["block_errors"] for x in ("1 round", "4 rounds"))
        assert np.all(np.less_equal(four, one))


def test_the_gains_command_has_cases_with_estimates(tmp_path, monkeypatch):
    case = estimates.Case("tiny", LINK, (-6, 12), (0,), 0, 4)
    monkeypatch.setattr(estimates, "CASES", (case,))
    (row,) = gains.main(tmp_path, [23], 0.5)
    assert json.loads((tmp_path / "gains.json").read_text())["estimates"] == [row]
    assert len(row["summary"]) == 10 and row["errors"]["adaptive_db"] < row["errors"]["ls_db"]
    assert "| failed at 10 dB, 4 rounds | 0 of 4 |" in (tmp_path / "gains.md").read_text()


def test_the_published_estimates_are_the_stored_ones_and_a_point_comes_out_again(tmp_path):
    rows = json.loads((DOCS / "gains.json").read_text())["estimates"]
    page = (DOCS / "estimated-channels.md").read_text()
    assert [row["link"] for row in rows] == [case.name for case in estimates.CASES]
    assert all(tables.markdown(*each) in page for each in estimates.summaries(rows).values())
    assert all(0.6 < row["errors"]["over_err_var"] < 1.6 for row in rows)

    stored = rows[0]["curve"]
    label = "pjadmm, adaptive, 1 round"
    point = stored["scenario"]["ebno_db"].index(-10)
    wanted = {key: values[point] for key, values in stored["curves"][label].items()}
    again = {
        "receivers": [r for r in stored["scenario"]["receivers"] if r["label"] == label],
        "ebno_db": -10,
        "stop": {"min_slots": wanted["slots"], "max_blocks": wanted["blocks"]},
    }
    (row,) = run(stored["scenario"] | again, tmp_path, plots=False).points
    assert row["block_errors"] == pytest.approx(wanted["block_errors"], abs=3, rel=0.03)


def test_the_gains_command_has_cases_with_an_interferer(tmp_path, monkeypatch):
    link = {"channel": "tdl-a", "num_bs_antennas": 8, "num_users": 1, "num_subcarriers": 24}
    monkeypatch.setattr(interference, "_LINK", interference._LINK | link | {"array_rows": None})
    monkeypatch.setattr(interference, "CASES", (interference.Case(20, (-12, 8), (8,)),))
    (row,) = gains.main(tmp_path, [28], 4 / 128)
    assert json.loads((tmp_path / "gains.json").read_text())["interference"] == [row]
    assert row["curve"]["curves"]["pjadmm, 4 rounds"]["block_errors"] == [4, 0]
    (white,) = row["white"]["curves"].values()
    assert white["block_errors"] == [4]


def test_the_published_gains_under_interference_are_the_stored_ones():
    rows = json.loads((DOCS / "gains.json").read_text())["interference"]
    page = (DOCS / "interference.md").read_text()
    assert [row["link"] for row in rows] == [case.name for case in interference.CASES]
    assert all(tables.markdown(*each) in page for each in interference.summaries(rows).values())


def stored_gains():
    return json.loads((DOCS / "gains.json").read_text())["rows"]


def test_the_manuals_tables_come_from_the_stored_curves():
    rows, page = stored_gains(), (DOCS / "detectors.md").read_text()
    assert [row["link"] for row in rows] == [case.name for case in gains.CASES]
    assert all(tables.markdown(*each) in page for each in gains.summaries(rows).values())


@pytest.mark.parametrize("case, point", [(2, 1), (9, 0), (14, 1), (17, 0)])
def test_a_stored_point_comes_out_again(tmp_path, case, point):
    stored = stored_gains()[case - 1]["waterfall"]
    wanted = {
        label: curve for label, curve in stored["curves"].items() if label not in ("ep", "lmmse")
    }
    receivers = [r for r in stored["scenario"]["receivers"] if r["name"] not in ("ep", "lmmse")]
    slots, blocks, ebno_db = (wanted["box"][key][point] for key in ("slots", "blocks", "ebno_db"))
    again = {
        "receivers": receivers,
        "ebno_db": ebno_db,
        "stop": {"min_slots": slots, "max_blocks": blocks},
    }
    for row in run(stored["scenario"] | again, tmp_path, plots=False).points:
        # The draws are the same; another CPU's rounding can tip a few blocks.
        assert row["block_errors"] == pytest.approx(
            wanted[row["receiver"]]["block_errors"][point], abs=3
        )


def test_a_stored_point_of_the_rounds_comes_out_again(tmp_path):
    """With LS estimates, so that feedback and the data as pilots both show."""
    stored = json.loads((DOCS / "gains.json").read_text())["rounds"][2]["rival"]
    receivers = [r for r in stored["scenario"]["receivers"] if r["name"] != "mmse-pic"]
    again = {"receivers": receivers, "ebno_db": stored["scenario"]["ebno_db"][0]}
    rows = run(stored["scenario"] | again, tmp_path, plots=False).points
    assert len(rows) == 4
    for row in rows:
        # Another CPU's rounding tips a few blocks, and a tipped block takes others with it.
        wanted = stored["curves"][row["receiver"]]["block_errors"][0]
        assert row["block_errors"] == pytest.approx(wanted, abs=3, rel=0.05)


def test_the_benchmarks_lmmse_rivals_all_compute_lmmse():
    work = Workload(CASES["16x4"]._replace(slots=2), "cpu")
    named = contenders(work, False)
    for name in ("torch cholesky", "lmmse-fast"):
        got, wanted = named[name](*work.inputs)[:2], named["sionna lmmse, eager"](*work.inputs)
        torch.testing.assert_close(got, wanted, rtol=1e-3, atol=1e-4)


def test_peak_memory_sees_a_temporary():
    assert peak_bytes(lambda: np.ones(2**24).sum(), "cpu") == pytest.approx(2**27, rel=0.1)


def test_the_bench_command_writes_its_report(tmp_path):
    report = bench.main(tmp_path, ["16x4"], True, None)
    assert json.loads((tmp_path / "bench.json").read_text())["calls"] == report["calls"]
    assert {"pjadmm", "sionna ep", "torch cholesky"} < {row["name"] for row in report["calls"]}
    assert 0 < report["mini_slot"][0]["outside_share"] < 1 and (tmp_path / "bench.png").exists()
    chains = {(row["link"], row["name"]): row for row in report["chains"]}
    assert len(chains) == 15 and {row["air_ms"] for row in chains.values()} == {0.5}
    assert [row["over_four_rounds"] == 1 for row in report["rounds"]] == [0, 1, 0, 0, 0] * 2
    counted = {row["name"]: row for row in report["launches"]}
    assert counted["pjadmm, triton"]["launches"] < counted["sionna lmmse"]["launches"]
    ours, theirs, *_ = report["chain_launches"]
    assert ours["launches"] < theirs["launches"] and 0 < ours["peak"] < theirs["peak"]
    ep = next(row for row in report["calls"] if row["name"] == "sionna ep")
    assert ep["ratio_to"].endswith("LLRs") and len(report["estimation"]) == 4
    assert len(report["simulations"]) == 5 and len(report["draws"]) == 2
    for row in report["simulations"]:
        assert row["block_errors"] == row["sionna_errors"] and not row["fell_back"], row
    assert report["adaptive"][0]["four_over_one"] > 0
    assert len(report["limits"]) == 6 and all(row["limit_ms"] > 0 for row in report["limits"])
    (codes,) = report["decoders"]
    assert codes["speedup"] == pytest.approx(codes["layered_us"] / codes["fixed_us"])
    assert "| 64x16, LS | pjadmm, fixed point |" in (tmp_path / "bench.md").read_text()


def test_the_manuals_times_are_the_stored_ones():
    """Every table of the pages on speed is a stored one, and every stored one is shown."""
    stored = [
        tables.markdown(*table)
        for name in ("bench", "bench-sionna1", "bench-sionna0")
        for table in bench_tables.summaries(
            json.loads((DOCS / f"{name}.json").read_text())
        ).values()
    ]
    pages = "".join((DOCS / f"{name}.md").read_text() for name in ("speed", "stages", "gpu"))
    assert all(pages.count(table) == 1 and "busy" not in table for table in stored)
    _, *shown = re.findall(r"(?:^\|.*\n)+", pages, re.M)  # `test_headline` has the first
    assert set(shown) <= set(stored)


def test_the_limit_of_the_series_counts_the_squarings_of_a_known_matrix():
    """Two streams with the correlation c have the eigenvalues 1 + c and 1 - c."""
    h = torch.tensor([[[1.0, 0.9], [0.0, 0.19**0.5]]])
    slowest = 1 - 0.1 / (1 + 0.9 * 2**0.25)
    assert slowest**16 > 0.3 > slowest**32 and limits._squarings(h, torch.zeros(())) == 4


def test_the_chains_times_and_speed_ups_follow_from_the_clock(monkeypatch):
    """The second stage only trims the grid for Sionna, and must not be counted."""
    built, make = {}, chain.receiver

    def named(uplink, name):
        built[receive := make(uplink, name)] = name
        return receive

    def clock(receive, *_):
        return 1e-3 * np.array([2, 100, 30, 8] if built[receive] == "sionna" else [1, 100, 2, 1])

    monkeypatch.setattr(chain, "receiver", named)
    monkeypatch.setattr(chain, "time_stages", clock)
    stock, _, ours, *_ = chain.whole("64x16, perfect CSI", True, "cpu", 1, 0.0)
    keys = "estimation_ms", "detector_ms", "decoder_ms", "total_ms", "speedup", "over_air"
    assert [stock[key] for key in keys] == pytest.approx([2, 30, 8, 40, 1, 80])
    assert [ours[key] for key in keys] == pytest.approx([1, 2, 1, 4, 10, 8])


@pytest.mark.parametrize("title", chain.LINKS)
def test_the_benchmarks_stock_chain_decodes_what_lmmse_on_ours_does(title):
    uplink = chain._uplink(chain.LINKS[title][0], True, "cpu")
    draw = uplink.draw(12, seed=1)
    slots = [uplink.observe(draw, chain.LINKS[title][1] + more) for more in (0, 4)]
    stock, fast = (
        torch.cat([(receive(y, draw.h, no) != draw.bits).any(-1) for y, no in slots])
        for receive in (chain.receiver(uplink, name) for name in ("sionna", "lmmse-fast"))
    )
    assert 0 < stock.sum() < stock.numel() and torch.equal(stock, fast)
