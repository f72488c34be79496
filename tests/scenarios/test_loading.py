import codecs
import subprocess
import sys
import warnings

import numpy as np
import pytest
from tiny import LINK, SCENARIO, TOML, pjadmm

from pjadmm import scenarios
from pjadmm.scenarios import ScenarioError, load
from pjadmm.scenarios.packaged import packaged


def loaded(tmp_path, content):
    path = tmp_path / "scenario.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load(path)


@pytest.mark.parametrize(
    "content",
    [
        *(
            TOML.encode(code)
            for code in (
                "utf-8-sig",
                "utf-16",
                "utf-16-le",
                "utf-16-be",
                "utf-32",
                "cp1252",
                "cp437",
                "mac-roman",
            )
        ),
        codecs.BOM_UTF16_BE + TOML.encode("utf-16-be"),
        *(TOML.replace("\n", end) for end in ("\r\n", "\r")),
        TOML.replace('"umi"', "\u201cUMi\u201d").replace("-6", "\u22126"),
        TOML.replace("num_users", "Num-Users")
        .replace("[link]", "[Link]")
        .replace("lmmse", "LMMSE"),
        *(TOML.replace("16qam", name) for name in ("16-QAM", "16 QAM", "QAM16")),
        *(TOML.replace("0.5", rate) for rate in ('"1/2"', "1/2", '"0.5"', '"50 %"')),
        *(
            TOML.replace("[-6, -3, 0]", points)
            for points in (
                '"-6:3:0"',
                "-6:3:0",
                '"-6:0:3"',
                '"-6, -3, 0"',
                "[0, -3, -6, 0]",
                "{start = -6, stop = 0, step = 3}",
            )
        ),
    ],
    ids=lambda content: "",
)
def test_files_as_people_write_them(tmp_path, content):
    assert loaded(tmp_path, content) == loaded(tmp_path, TOML)


def test_a_label_in_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        scenario = loaded(
            tmp_path, TOML.replace('"lmmse"', '{name = "lmmse", label = "Größe"}').encode("cp1252")
        )
    assert scenario.labels == ["pjadmm", "Größe"]


@pytest.mark.parametrize(
    "content, message", [(b"", "is empty"), ('description = "表"'.encode("cp932"), "as UTF-8")]
)
def test_unreadable_files_name_their_cause(tmp_path, content, message):
    with pytest.raises(ScenarioError, match=message):
        loaded(tmp_path, content)


def test_overrides_reach_tables_and_receivers():
    scenario = load("umi-64x16", {"link.num_users": 8, "receivers.0.max_iter": 5, "ebno_db": 2})
    assert (scenario.link.num_users, scenario.ebno_db) == (8, (2,))
    assert scenario.labels == ["pjadmm max_iter=5", "lmmse"]


@pytest.mark.parametrize("name", packaged())
def test_a_resolved_scenario_loads_as_itself(name):
    assert load(load(name)) == load(name) and "#" in packaged()[name].read_text()


@pytest.mark.parametrize(
    "overrides, message",
    [
        ({"link.num_user": 8}, "unknown key 'num_user'.*'num_users'"),
        ({"num_users": 8}, "unknown key 'num_users'.*'link.num_users'"),
        ({"link.channel": "umx"}, "link.channel: got 'umx'; did you mean 'um"),
        ({"link.num_users": 0}, "link.num_users: must be greater than or equal to 1, got 0"),
        ({"link.num_users": True}, "must be a number"),
        ({"link.num_users": 2.5}, "link.num_users: must be a valid integer"),
        ({"link": 3}, "link: must be a table"),
        ({"link.coderate": "1/0"}, "fraction"),
        ({"link.coderate": 0.01}, "0.02 to 0.94"),
        ({"link.num_subcarriers": 1}, "at least 12 bits"),
        ({"link.speed": 3}, "only with a 3GPP channel"),
        ({"link.csi": "ls", "link.num_users": 13}, "at least the 13 streams"),
        ({"link.pilot_symbols": [3]}, "from 0 to 2"),
        ({"link.waveform": "pusch"}, "PUSCH takes mcs_index"),
        ({"link": {"waveform": "pusch", "num_subcarriers": 50}}, "multiple of 12"),
        ({"link": {"waveform": "pusch", "csi": "ls"}}, "at most 12 streams"),
        ({"link": {"array_rows": 5}}, "multiple of 10"),
        (
            {"link": {"num_subcarriers": 4096, "num_bs_antennas": 512}},
            r"needs about .* GiB, over memory_gib = 4",
        ),
        ({"ebno_db": []}, "1 to 200 points"),
        ({"ebno_db": "0:0:5"}, "do not lead"),
        ({"ebno_db": [float("nan")]}, "finite"),
        ({"receivers": []}, "at least one"),
        ({"receivers": ["lmse"]}, "did you mean 'lmmse'"),
        ({"receivers": ["lmmse", "lmmse"]}, "give each a label"),
        ({"receivers.1.tol": 1}, "lmmse has no option 'tol'"),
        ({"receivers.0.rho": -1}, "rho must be finite and > 0"),
        ({"receivers.0.rho_scale": [1, 2]}, "rho_scale must have max_iter = 100 values"),
        ({"receivers.0.literal": True}, "needs coderate = 1"),
        ({"receivers.5.tol": 1}, "an index below 2"),
        ({"receivers": ["zf"], "link.num_users": 5}, "as many antennas as streams"),
        ({"format": 2}, "upgrade pjadmm"),
    ],
)
def test_mistakes_are_named(overrides, message):
    with pytest.raises(ScenarioError, match=message):
        load(SCENARIO, overrides)


@pytest.mark.parametrize(
    "array, message",
    [
        (np.array([{}]), "pickles"),
        (np.ones((3, 4, 2)), "complex numbers, got float64"),
        (np.ones((3, 2, 4), complex), r"shape \[3, 2, 4\].*needs \[draws, 4, 2\]"),
        (np.full((3, 4, 2), np.nan, complex), "NaN or Inf in draw 0"),
        (None, "cannot read"),
    ],
)
def test_bad_channel_files(tmp_path, array, message):
    if array is not None:
        np.save(tmp_path / "h.npy", array)
    with pytest.raises(ScenarioError, match=message):
        load({"link": {**LINK, "channel": "file", "channel_file": str(tmp_path / "h.npy")}})


def test_a_channel_file_is_found_beside_its_scenario(tmp_path):
    np.save(tmp_path / "h.npy", np.ones((3, 4, 2), complex))
    scenario = loaded(tmp_path, TOML.replace('"umi"', '"file"\nchannel_file = "h.npy"'))
    assert scenario.link.channel_file == str(tmp_path / "h.npy")


def test_the_batch_follows_the_memory_budget():
    sizes = [
        load("umi-64x16", {"memory_gib": gib, "stop.max_blocks": 10**6}).slots_per_unit
        for gib in (1, 4, 16)
    ]
    assert sizes[0] == 1 < sizes[1] and sizes[2] >= 4 * sizes[1]


@pytest.mark.parametrize(
    "arguments, code, text",
    [
        (["--help"], 0, "paper"),
        (["list"], 0, "urllc-minislot"),
        (["list", "cdl"], 0, 'channel = "cdl-c"'),
        (["run", "umi64"], 2, "nearest packaged one is umi-64x16"),
        (["run", "bad.toml"], 2, "line 2"),
        (["run", "cdl", "--set", "link.num_user=3"], 2, "num_users"),
        (["run", "cdl", "--set", "seed"], 2, "KEY=VALUE"),
    ],
)
def test_quick_answers_import_no_framework_and_show_no_traceback(tmp_path, arguments, code, text):
    (tmp_path / "bad.toml").write_text("seed = 1\n[link\n")
    command = [sys.executable, "-X", "importtime", "-m", "pjadmm.scenarios.cli", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == code and text in done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    assert not imported & {"torch", "sionna", "numba", "matplotlib", "scipy", "distributed"}


@pytest.mark.parametrize("depth", [1, 100_000])
def test_plot_refuses_what_is_no_result(tmp_path, depth):
    (tmp_path / "results.json").write_text("[" * depth + "]" * depth)
    done = pjadmm("plot", tmp_path)
    assert done.returncode == 2 and "is not a results.json" in done.stderr


def test_overrides_are_left_as_they_were_given():
    overrides = {"stop": {"block_errors": 5}, "stop.max_blocks": 7}
    assert load({}, overrides).stop.max_blocks == 7 and overrides["stop"] == {"block_errors": 5}


def test_values_take_units(tmp_path):
    keys = 'carrier_frequency = 3.6 GHz\nsubcarrier_spacing = 15kHz\nspeed = "36 km/h"\n'
    text = TOML.replace('"umi"', f'"tdl-a"\n{keys}delay_spread = "0.3 \u00b5s"')
    link = loaded(tmp_path, text).link
    assert (link.carrier_frequency, link.subcarrier_spacing) == (3.6e9, 15e3)
    assert (link.speed, link.delay_spread) == (10, 300e-9)
    assert load(SCENARIO, {"stop.max_seconds": "1.5 h"}).stop.max_seconds == 5400


@pytest.mark.parametrize(
    "key, value, message",
    [
        ("carrier_frequency", 3.5, 'is in Hz.*did you mean "3.5 GHz"'),
        ("subcarrier_spacing", 30, 'did you mean "30 kHz"'),
        ("delay_spread", 100, 'did you mean "100 ns"'),
        ("speed", "3 GHz", "takes the units m/s, km/h"),
    ],
)
def test_a_missing_or_wrong_unit_is_named(key, value, message):
    with pytest.raises(ScenarioError, match=message):
        load({"link": {"channel": "cdl-a", key: value}})


def test_a_range_that_reads_two_ways_is_warned_of():
    with pytest.warns(UserWarning, match=r"read as start:step:stop, giving -10, -6, -2, 2;"):
        assert load({"ebno_db": "-10:4:2"}).ebno_db == (-10, -6, -2, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert load({"ebno_db": "-10:0:5"}).ebno_db == load({"ebno_db": "-10:5:0"}).ebno_db
        assert all(load(name) for name in packaged())


@pytest.mark.parametrize(
    "text, cause",
    [
        ("ebno_db = " + "[" * 3000 + "]" * 3000, "brackets nested more than 32 deep"),
        ("link = " + "{a = " * 3000, "brackets nested more than 32 deep"),
        ("a . " * 50_000 + "a = 1", "key nested more than 32 deep"),
        ("[" + '"a".' * 50_000 + "a]", "key nested more than 32 deep"),
        ('ebno_db = "0:1e-320:300"', "at most .* points, got over a billion"),
        ("snr_db = { start = -1e308, stop = 1e308 }", "at most .* points"),
        ("\n" * 200_000 + "= 1", "line 200001"),
        (" " * 200_000 + "= 1", "not valid TOML"),
        ('description = "' + '\\"' * 200_000, "not valid TOML"),
        ("seed = " + "9" * 5000, "over 200 characters"),
        ('link.subcarrier_spacing = "' + "a." * 100_000 + ' a a"', "characters"),
        ("#" * 2**21, "over 1 MiB"),
    ],
    ids=lambda text: repr(text[:12]),
)
def test_files_beyond_the_limits_are_refused_by_name_and_leave_no_folder(tmp_path, text, cause):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(ScenarioError, match=f"s.toml.*{cause}"):
        scenarios.run(tmp_path / "s.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_limits_leave_strings_comments_and_long_lists_alone(tmp_path):
    text = "[{a." * 100
    points = ", ".join(f"{i}.5" for i in range(40))
    content = f"description = '''{text}\n''' # {text}\nebno_db = [{points}]".encode()
    scenario = loaded(tmp_path, content)
    assert scenario.description == text + "\n" and len(scenario.ebno_db) == 40


def test_a_range_keeps_its_last_point_despite_rounding():
    assert load(SCENARIO, {"ebno_db": "0:0.1:0.3"}).ebno_db == (0, 0.1, 0.2, 0.3)
