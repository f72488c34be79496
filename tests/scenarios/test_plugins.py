"""A user's own receiver and channel, in a scenario file and from Python."""

import pytest
from sionna.phy import ofdm
from tiny import SCENARIO, TOML, counts, pjadmm

from pjadmm.links import LinkConfig, ReceiverConfig, config, detectors, fading, receiver_config
from pjadmm.links.plugins import PluginError
from pjadmm.scenarios import ScenarioError, run

MODULE = """
from sionna.phy import channel, ofdm

def equalizer(resource_grid, stream_management, num_bits_per_symbol, kind):
    return getattr(ofdm, kind)(resource_grid, stream_management)

def detector(resource_grid, stream_management, num_bits_per_symbol):
    grid = resource_grid, stream_management
    return ofdm.LinearDetector("lmmse", "bit", "app", *grid, "qam", num_bits_per_symbol)

def fading(link, gain):
    model = channel.RayleighBlockFading(1, link.num_bs_antennas, link.num_tx, 1)
    def draw(*arguments):
        a, tau = model(*arguments)
        return gain * a, tau
    return draw

def broken(*_):
    raise ValueError("my own mistake")
"""
RECEIVERS = """[
    { name = "mine:equalizer", label = "own", options = { kind = "LMMSEEqualizer" } },
    "mine:detector",
    "lmmse",
]"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "mine.py").write_text(MODULE)
    text = TOML.replace('["pjadmm", "lmmse"]', RECEIVERS).replace("repeats = 3", "repeats = 0")
    text = text.replace('"umi"', '"mine:fading"\nchannel_options = { gain = 1 }')
    (tmp_path / "s.toml").write_text(text, "utf-8")
    return tmp_path / "s.toml"


def errors(results, label):
    return [row["bit_errors"] for row in results.curve(label)]


def test_plugins_beside_the_file_count_as_the_built_in_ones_also_on_workers(file, tmp_path):
    ours = run(file, tmp_path / "a", plots=False)
    built_in = {"link.channel": "rayleigh", "link.channel_options": None, "receivers": "lmmse"}
    wanted = errors(run(file, tmp_path / "b", built_in, plots=False), "lmmse")
    assert min(wanted) > 0 and [errors(ours, label) for label in ours.labels] == [wanted] * 3
    assert counts(run(file, tmp_path / "c", workers=1, device="cpu", plots=False)) == counts(ours)
    (tmp_path / "mine.py").write_text(MODULE + "# edited\n")
    with pytest.warns(UserWarning, match="another mine:fading, mine:equalizer"):
        run(file, tmp_path / "a", plots=False)

    # Reading results runs none of their code.
    (tmp_path / "mine.py").write_text("raise SystemExit(9)")
    assert pjadmm("plot", tmp_path / "a", cwd=tmp_path).returncode == 0


def test_callables_plug_in_even_without_a_name(tmp_path):
    def maker(kind):
        return lambda grid, streams, _: kind(grid, streams)

    receivers = [
        maker(ofdm.ZFEqualizer),
        {"name": maker(ofdm.MFEqualizer), "label": "m"},
        "zf",
        "mf",
    ]
    for where in ({}, {"workers": 1, "device": "cpu"}):
        results = run(
            SCENARIO, tmp_path / str(len(where)), {"receivers": receivers}, plots=False, **where
        )
        zf, mf, *theirs = (errors(results, label) for label in results.labels)
        assert [zf, mf] == theirs and zf != mf


def test_their_error_shows_their_traceback(file, tmp_path):
    done = pjadmm("run", file, "--set", "receivers=mine:broken", "--out", tmp_path / "out")
    assert done.returncode == 1 and 'mine.py", line' in done.stderr
    assert "mine:broken raised ValueError: my own mistake" in done.stderr


@pytest.mark.parametrize(
    "receiver, error, message",
    [
        ("absent:make", ScenarioError, "no module 'absent' in .* or on Python's path"),
        ("mine:absent", ScenarioError, "no such function"),
        ("mine.py:", ScenarioError, 'named "module:function"'),
        ({"name": "lmmse", "options": {"a": 1}}, ScenarioError, "lmmse has no option 'options'"),
        ({"name": "mine:detector", "tol": 1}, ScenarioError, "it takes options, label"),
        (lambda *_: lambda y, *_: y, PluginError, "must give x_hat and no_eff"),
    ],
)
def test_mistakes_are_named(file, tmp_path, receiver, error, message):
    with pytest.raises(error, match=message):
        run(file, tmp_path / "out", {"receivers": [receiver]}, plots=False)


def test_every_entry_of_the_tables_has_its_builder():
    for name in receiver_config.RECEIVERS:
        assert callable(getattr(detectors, ReceiverConfig(name=name).kind.builder))
    for name in config.CHANNELS.keys() - {"file"}:
        assert callable(getattr(fading, LinkConfig(channel=name).model.builder))
