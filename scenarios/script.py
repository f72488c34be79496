"""Runs a user's script under `accelerate`, as Python itself would run it."""

import runpy
import sys
import traceback
from collections.abc import Callable, Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from ..links.acceleration import Acceleration, accelerate, check_options
from ..links.fast.report import Report
from .errors import ScenarioError

_PHY = "sionna.phy"


class _AfterImport(MetaPathFinder):
    """Waits for the script's own import of Sionna, before which it may set up its environment."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _PHY:
            return None
        sys.meta_path.remove(self)
        spec = find_spec(name)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def then_act(module: ModuleType) -> None:
            execute(module)
            vars(sys.modules["sionna"])["phy"] = module  # as the import is about to do
            self._action()

        vars(spec.loader)["exec_module"] = then_act
        return spec


def run_script(
    script: Path, arguments: Sequence[str], equalizer: str, num_bits_per_symbol: int | None
) -> None:
    """The report goes to the standard error, however the script ends."""
    if not script.is_file():
        raise ScenarioError(f"there is no script {script}")
    try:
        check_options(equalizer, num_bits_per_symbol)
    except ValueError as error:
        raise ScenarioError(str(error)) from None
    started: list[Acceleration] = []

    def start() -> None:
        started.append(accelerate(equalizer=equalizer, num_bits_per_symbol=num_bits_per_symbol))

    if _PHY in sys.modules:
        start()
    else:
        sys.meta_path.insert(0, _AfterImport(start))
    sys.argv = [str(script), *arguments]
    sys.path.insert(0, str(script.resolve().parent))
    try:
        runpy.run_path(str(script), run_name="__main__")
    except (Exception, KeyboardInterrupt):  # the command would take it for one of its own
        traceback.print_exc()
        raise SystemExit(1) from None
    finally:
        sys.stdout.flush()
        print(started[0].report if started else Report(), file=sys.stderr)
