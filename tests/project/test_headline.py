"""The README's figures are the stored ones, and are those of the code beside them."""

import json
import runpy

import torch
from manual import DOCS, PAGES, ROOT, examples, run_all, shrunk, stored, text_of
from PIL import Image

from pjadmm.links import LinkConfig, Uplink
from pjadmm.scenarios import load
from pjadmm.scenarios.reports.tables import decibels, figure

README = " ".join(text_of("README.md").split())
CASE = stored("gains")["estimates"][0]


def gain(label, case=CASE):
    return case["summary"][label]["gain_db"]


def test_its_gains_are_the_stored_ones():
    estimator = gain("lmmse-fast, adaptive, 1 round")
    rounds = gain("lmmse-fast, adaptive, 4 rounds")
    whole = gain("pjadmm, adaptive, 4 rounds")
    others = [gain("pjadmm, adaptive, 4 rounds", x) for x in stored("gains")["estimates"][1:4]]
    one_pass = [gain("box", stored("gains")["rows"][case - 1]) for case in (2, 5)]
    for claim in (
        f"This gains **{gain('pjadmm, LS, 1 round'):.1f} dB**",
        f"alone gains **{estimator:.2f} dB**",
        f"receiver gains **{whole:.1f} dB**",
        f"| {rounds - estimator:.2f} dB |",
        f"| {whole - rounds:.1f} dB;",
        f"gains {min(others):.2f} to {max(others):.1f} dB",
        "{:.1f} dB with 16 users and {:.1f} dB with 32".format(*one_pass),
    ):
        assert claim in README


def test_its_times_are_the_stored_ones():
    first, *others = (row["speedup"] for row in stored("bench")["simulations"])
    assert f"**{first:.0f} times faster**" in README
    assert f"gain {min(others):.0f} to {max(others):.0f} times" in README
    ms, keras = stored("headline").values()
    for theirs, ours, claim in (
        (ms["sionna_equalizer"], ms["equalizer"], "is {:.0f} times faster than Sionna's in Torch"),
        (keras["sionna_equalizer"], keras["equalizer"], "{:.0f} times in Keras"),
        (ms["sionna_chain"], ms["swapped_chain"], "only {:.1f} times"),
        (ms["sionna_chain"], ms["receiver"], "is {:.0f} times faster than Sionna's chain"),
        (ms["sionna_chain"], ms["receiver_at_waterfall"], "{:.0f} times at its own"),
    ):
        assert claim.format(theirs / ours) in README
        cells = " | ".join(map(figure, (theirs, ours, theirs / ours)))
        assert f"| {cells} |" in text_of("docs/measurements/speed.md")


def test_its_code_is_the_receivers_that_were_measured_on_the_measured_link():
    made = run_all(examples("README.md", "python")[1:], "README.md", {})
    scenario = CASE["curve"]["scenario"]
    measured = LinkConfig(**scenario["link"])
    assert made["link"].link == measured.model_copy(
        update={"csi": "perfect", "interpolation": "nn"}
    )

    link = Uplink(measured)
    slot = link.draw(1, seed=2)
    receivers = {each["label"]: link.receiver(each) for each in scenario["receivers"]}
    y, no = link.observe(slot, -12.5)
    bits, valid = made["receiver"](y, no)
    wanted = receivers["pjadmm, adaptive, 4 rounds"](y, slot.h, no)
    assert valid[..., 0].tolist() == wanted.valid.tolist() and wanted.rounds[0] > 1
    assert torch.equal(bits[valid], wanted.bits[valid[..., 0]])
    x_hat, _ = made["equalizer"](y, *link.estimate(y, slot.h, no), no)
    torch.testing.assert_close(x_hat, receivers["pjadmm, LS, 1 round"](y, slot.h, no).x_hat)


def test_the_script_that_times_that_code_runs():
    script = runpy.run_path(str(ROOT / "examples" / "headline.py"))
    times = script["measure"](list(map(shrunk, script["examples"]())), 1, 1)
    assert times.keys() == stored("headline")["torch"].keys() and min(times.values()) > 0


def test_the_demo_draws_the_measured_slots():
    demo = load("demo")
    measured = load(CASE["curve"]["scenario"])
    for key in ("link", "seed", "batch_size", "stop"):
        assert getattr(demo, key) == getattr(measured, key)
    assert set(demo.ebno_db) < set(measured.ebno_db) and demo.receivers[0].is_stock(demo.link)


def test_the_deep_curves_are_those_of_their_scenario():
    deep = stored("deep")
    assert load(deep["scenario"]).link == load("umi-deep").link
    page = text_of("docs/measurements/detectors.md")
    for row in deep["summary"][:-1]:
        assert f"| {decibels(row, 'ebno')} | {decibels(row, 'gain')} |" in page


def test_the_plots_are_drawn_from_the_present_measurements(tmp_path):
    script = runpy.run_path(str(DOCS / "figures.py"))
    script["main"](tmp_path)
    pages = "".join(map(text_of, PAGES))
    for drawn in tmp_path.iterdir():
        with Image.open(DOCS / "figures" / drawn.name) as kept:
            assert kept.text["Source"] == script["digest"](), "run docs/figures.py"
        assert pages.count(f"figures/{drawn.name}") == 1


def test_it_lists_every_page():
    for path in (*DOCS.rglob("*.md"), *DOCS.rglob("*.ipynb")):
        assert f"]({path.relative_to(ROOT).as_posix()})" in README.partition("## Manual")[2]


def test_the_notebooks_keep_their_plots_and_no_error():
    for path in DOCS.rglob("*.ipynb"):
        outputs = [
            x for cell in json.loads(path.read_bytes())["cells"] for x in cell.get("outputs", [])
        ]
        assert any("image/png" in x.get("data", {}) for x in outputs)
        assert not [x for x in outputs if x["output_type"] == "error" or x.get("name") == "stderr"]
