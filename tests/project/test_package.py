import os
import shutil
import subprocess
import sys
import zipfile
from importlib import import_module, metadata
from importlib.util import find_spec
from operator import attrgetter

import yaml
from manual import ROOT
from typer.testing import CliRunner

import pjadmm
from pjadmm.scenarios.cli import app

FOLDERS = ("package", "receivers", "links", "scenarios")


def test_a_wheel_holds_everything_and_runs_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    for folder in FOLDERS:
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    files = [path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()]
    wanted = {f"pjadmm/{file.removeprefix('package/')}" for file in files}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "-wn", "-o", tmp_path, source],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert wanted == {name for name in wheel.namelist() if name.startswith("pjadmm/")}
        wheel.extractall(tmp_path / "site")

    # -S leaves out the hook of the editable install.
    path = [
        str(tmp_path / "site"),
        *(entry for entry in sys.path if entry.endswith("site-packages")),
    ]
    cut = "link.num_subcarriers=12 ebno_db=0 stop.max_blocks=1"
    cut += " latency.repeats=1 receivers.0.backend=tensor link.decoder=sionna"
    done = subprocess.run(
        [
            sys.executable,
            "-S",
            "-m",
            "pjadmm.scenarios.cli",
            "run",
            "umi-64x16",
            *(f"--set={s}" for s in cut.split()),
        ],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "0/16" in done.stdout and (tmp_path / "results" / "umi-64x16" / "bler.png").exists()


def test_every_place_that_names_the_version_agrees():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert pjadmm.__version__ == metadata.version("pjadmm") == citation["version"]
    assert CliRunner().invoke(app, ["--version"]).output.startswith(f"pjadmm {pjadmm.__version__},")
    (paper,) = citation["references"]
    assert paper["title"] in " ".join((ROOT / "README.md").read_text("utf-8").split())


def test_the_released_import_paths_of_scenarios_still_work():
    from pjadmm.scenarios import Scenario, run, tables
    from pjadmm.scenarios.reports import tables as moved

    names = (
        "analysis cli cluster environment errors intervals latency ledger loading plots progress"
    )
    for name in f"{names} results runner schema store tables text units".split():
        assert import_module(f"pjadmm.scenarios.{name}").__name__.endswith(f".{name}")
    assert import_module("pjadmm.scenarios.schema").Scenario is Scenario and tables is moved
    assert import_module("pjadmm.scenarios.runner").run is run


def test_the_released_import_paths_of_receivers_still_work():
    from pjadmm.receivers.cpu import elementary
    from pjadmm.receivers.cpu.kernel import compiled
    from pjadmm.receivers.detection.cpu import kernel
    from pjadmm.receivers.ldpc.kernel import compiled as compiled_decoder
    from pjadmm.receivers.moved import FORMER_NAMES, MOVED, Retired

    assert compiled is kernel.compiled and compiled_decoder(4).address
    assert elementary.__name__ == "pjadmm.receivers.simd.elementary"
    for old, present in MOVED.items():
        assert import_module(old).__name__ == (present or old)
    for module, names in FORMER_NAMES.items():
        for old, present in names.items():
            found = attrgetter(old)(import_module(module))
            assert found is (attrgetter(present)(import_module(module)) if present else Retired)


def test_every_module_of_a_release_can_still_be_imported():
    """The list leaves out Keras, and the Triton copies of the estimators, which have gone."""
    for name in (ROOT / "tests" / "data" / "modules-c6d064f.txt").read_text().split():
        assert find_spec(name), name
