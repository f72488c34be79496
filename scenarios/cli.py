"""Implements the `pjadmm` command.

Each subcommand imports what it needs, so that mistakes answer at once.
"""

import atexit
import gc
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from .. import __version__
from ..receivers.support.installed import sionna_version
from .errors import ScenarioError
from .rows import Row

app = typer.Typer(
    help="Compare PJADMM with Sionna's receivers on coded 3GPP uplinks.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_PYTHONS_FORMAT = warnings.formatwarning

Out = Annotated[Path | None, typer.Option(help="Folder for the results.  [default: results/NAME]")]
Device = Annotated[str | None, typer.Option(help="cpu, or cuda:N for a GPU.")]
Workers = Annotated[
    int | None, typer.Option(min=1, help="Start a local Dask cluster of this size.")
]
Scheduler = Annotated[str | None, typer.Option(help="Join the Dask scheduler at this address.")]
Fresh = Annotated[
    bool, typer.Option("--fresh", help="Set the folder's results aside, and count again.")
]
Depth = Annotated[float, typer.Option(min=1e-3, max=1e4, help="Multiply the number of samples.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"pjadmm {__version__}, with Sionna {sionna_version()}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def _overrides(settings: list[str]) -> Row:
    from .files.text import parse_value

    pairs = [setting.partition("=") for setting in settings]
    for key, sign, _ in pairs:
        if not sign:
            raise ScenarioError(f"--set takes KEY=VALUE, such as link.num_users=8; got {key!r}")
    return {key: parse_value(value) for key, _, value in pairs}


@app.command()
def run(
    scenario: Annotated[str, typer.Argument(help="A TOML file, or a name from `pjadmm list`.")],
    out: Out = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Override a key; repeatable."),
    ] = None,
    device: Device = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
) -> None:
    """Run a scenario, or carry on with an interrupted one."""
    from .files.loading import load

    chosen = load(scenario, _overrides(settings or []))
    from .reports import tables
    from .running import runner

    folder = out or Path("results") / Path(scenario).stem
    results = runner.run(
        chosen,
        folder,
        device=device,
        workers=workers,
        scheduler=scheduler,
        verbose=True,
        fresh=fresh,
    )
    tables.show(results, tables.console())
    if not results.complete:
        print("Stopped at stop.max_seconds; the same command carries on.")
    print(f"Results and plots ({results.framework}) are in {folder}")


@app.command("list")
def list_scenarios(
    name: Annotated[str | None, typer.Argument(help="Print this scenario, to copy it.")] = None,
) -> None:
    """Show the packaged scenarios."""
    from .files.text import parse
    from .packaged import find, packaged

    if name:
        print(find(name).read_text(encoding="utf-8"), end="")
        return
    for known, path in packaged().items():
        print(f"{known:<16}{parse(path.read_bytes(), known)['description']}")


@app.command()
def plot(
    runs: Annotated[
        list[Path], typer.Argument(help="Folders of `pjadmm run`, or their results.json.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="Folder for the plots; needed to overlay.")
    ] = None,
) -> None:
    """Redraw a run's plots, or overlay several runs."""
    from .reports import plots, tables
    from .reports.results import Results

    loaded = [Results.load(path) for path in runs]
    folders = [path if path.is_dir() else path.parent for path in runs]
    if out is None and len(runs) > 1:
        raise ScenarioError("give --out to overlay runs, so that no run's own plots are replaced")
    names = [folder.resolve().name for folder in folders]
    names = names if len(set(names)) == len(names) else [str(path) for path in runs]
    plots.plot(dict(zip(names, loaded, strict=True)), out or folders[0])
    for name, results in zip(names, loaded, strict=True):
        if changes := results.versions.get("changes"):
            print(f"{name}: {tables.staleness(changes)}")
    print(f"Plots are in {out or folders[0]}")


@app.command()
def paper(
    out: Out = None,
    full: Annotated[bool, typer.Option("--full", help="Publication depth: --depth 30.")] = False,
    depth: Depth = 1.0,
    device: Device = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
) -> None:
    """Rerun the experiments of the PJADMM paper."""
    from .studies import paper

    where = {"device": device, "workers": workers, "scheduler": scheduler, "fresh": fresh}
    paper.main(out or Path("results/paper"), 30.0 if full else depth, **where)


@app.command()
def gains(
    out: Out = None,
    case: Annotated[list[int] | None, typer.Option(help="Run only this row; repeatable.")] = None,
    depth: Depth = 1.0,
    device: Device = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    fresh: Fresh = False,
) -> None:
    """Tabulate the gain over LMMSE on a spread of links."""
    from .studies import gains

    where = {"device": device, "workers": workers, "scheduler": scheduler, "fresh": fresh}
    gains.main(out or Path("results/gains"), case, depth, **where)


@app.command()
def conformance(
    out: Out = None,
    row: Annotated[list[int] | None, typer.Option(help="Run only this row; repeatable.")] = None,
    depth: Depth = 1.0,
) -> None:
    """Simulate the PUSCH requirements of TS 38.104, and print the margins."""
    from ..receivers.support.installed import sionna_major

    if sionna_major() != 2:
        raise ScenarioError(f"conformance needs Sionna 2; this is Sionna {sionna_version()}")
    from .studies import conformance

    conformance.main(out or Path("results/conformance"), row, depth)


@app.command()
def bench(
    out: Out = None,
    size: Annotated[
        list[str] | None, typer.Option(help="Only this size, such as 64x16; repeatable.")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Few REs and repeats; nothing compiled.")
    ] = False,
    device: Device = None,
) -> None:
    """Time receive chains and equalizers against their rivals."""
    from .studies import bench

    bench.main(out or Path("results/bench"), size, quick, device)


@app.command()
def check(device: Device = None) -> None:
    """Test each backend on this machine, and tell which one is used."""
    from .studies import check

    if not check.main(device):
        raise typer.Exit(1)


@app.command(context_settings={"allow_interspersed_args": False})
def accelerate(
    script: Annotated[Path, typer.Argument(help="A Python script that uses Sionna 2.")],
    arguments: Annotated[list[str] | None, typer.Argument(help="The script's own.")] = None,
    equalizer: Annotated[
        str, typer.Option(help="lmmse, or pjadmm in its place, which changes the results.")
    ] = "lmmse",
    num_bits_per_symbol: Annotated[
        int | None, typer.Option(help="Of the QAM, for pjadmm in the place of an LMMSEEqualizer.")
    ] = None,
) -> None:
    """Run an unchanged Sionna script with our fast code, and report what was fast."""
    from .script import run_script

    warnings.formatwarning = _PYTHONS_FORMAT  # the script's warnings name their lines
    run_script(script, arguments or [], equalizer, num_bits_per_symbol)


def _fail(message: str, code: int) -> None:
    print(message, file=sys.stderr)
    raise SystemExit(code)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    atexit.register(gc.freeze)  # or Python searches Torch's objects for seconds before it exits
    try:
        app()
    except ScenarioError as error:
        _fail(f"error: {error}", 2)
    except OSError as error:
        _fail(f"error: {error}", 1)
    except SystemExit as stop:
        if stop.code == 130:
            _fail("Interrupted. Finished units are kept; the same command carries on.", 130)
        raise


if __name__ == "__main__":
    main()
