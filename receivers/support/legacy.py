"""Keeps working what earlier releases had: import paths, names, and the formats of saved blocks.

No other module knows of them. When a module moves, add its old path to `MOVED`. When a name goes
that a program or a saved block may use, add it to `FORMER_NAMES`.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from operator import attrgetter
from types import ModuleType
from typing import Any

State = dict[str, Any]  # a block's attributes


def _into(folder: str, names: str, source: str = "") -> dict[str, str]:
    """List the modules that went from the folder `source` to `folder`, and kept their names."""
    return {f"{source}.{name}".lstrip("."): f"{folder}.{name}" for name in names.split()}


def _within(package: str, paths: Mapping[str, str | None]) -> dict[str, str | None]:
    return {f"{package}.{old}": new and f"{package}.{new}" for old, new in paths.items()}


_RECEIVERS = {
    "tensor": None,
    **_into("detection.tensor", "baselines fit frontend iteration levels lmmse", "tensor"),
    **_into("detection.tensor", "ops planes priors soft solver spectrum", "tensor"),
    "cpu": None,
    "cpu.simd": "simd.vector",
    **_into("simd", "arrays elementary memory", "cpu"),
    "cpu.native": "simd.compiling",
    **_into("detection.cpu", "demap ep fit frontend gram grids iteration kernel launch", "cpu"),
    **_into("detection.cpu", "linalg lmmse lookahead reduced soft spectrum", "cpu"),
    **_into("detection.cpu", "systems workspace", "cpu"),
    "cpu.numpy_calls": "detection.cpu.grids",
    "gpu": None,
    "gpu.kernel": "detection.gpu.solver",
    **_into("detection.gpu", "finish frontend launch soft spectrum tables", "gpu"),
    **_into("ldpc.cpu", "checks feedback kernel variables", "ldpc"),
    "estimation.kernel": "estimation.ls_kernel",
    "estimation.watch": "estimation.snapshot",
    "estimation.weights": "estimation.ls_weights",
    "estimation.worth": "estimation.planes",
    "feedback.arrays": "support.arrays",
    "feedback.codec": "support.saving",
    "feedback.evidence": "feedback.progress",
    "feedback.likeness": "feedback.similarity",
    "feedback.pilots": "estimation.planes",
    "feedback.stock": "ldpc.stock",
    "ldpc.saving": "support.saving",
    **_into("support", "arrays lazy saving shapes"),
    "generation": "support.installed",
    "host": "support.arrays",
    "manual": "support.docstrings",
    "moved": "support.legacy",
    "reads": "support.transfer",
    "torch.backends.trust": "torch.backends.triton_selftest",
    "torch.direct": "torch.block",
    "torch.engine": "torch.tunable",
    "torch.gpu.trust": "torch.selftest",
    "torch.movable": "torch.block",
    "torch.reasons": "torch.dispatch",
    "torch.whitening": "torch.inputs",
}
_SCENARIOS = {
    **_into("files", "loading schema text"),
    **_into("running", "cluster environment latency ledger progress runner store units"),
    **_into("reports", "analysis intervals plots results tables"),
    **_into("studies.profiling", "launches limits probes tally", "studies"),
}
_ACROSS_PACKAGES = {
    "receivers.detection.gpu.resources": "scenarios.studies.profiling.resources",
    "receivers.gpu.resources": "scenarios.studies.profiling.resources",
    "receivers.simt.interpreter": "scenarios.studies.profiling.interpreter",
    "receivers.simt.resources": "scenarios.studies.profiling.resources",
    "scenarios.moved": "receivers.support.legacy",
}

# By the old name of a module, its present one; None for a package whose modules have all left.
MOVED = (
    _within("pjadmm.receivers", _RECEIVERS)
    | _within("pjadmm.scenarios", _SCENARIOS)
    | _within("pjadmm", _ACROSS_PACKAGES)
)

# By a present module, its old names and what each stands for there. None stands for `Retired`.
FORMER_NAMES: dict[str, dict[str, str | None]] = {
    "pjadmm.links.array_file": {"Unfit": "UnusableFile"},
    "pjadmm.receivers.constants": {
        "EP_ROUNDS": "EP_ITERATIONS",
        "LEAST_DOUBT": "MIN_PRIOR_VARIANCE",
    },
    "pjadmm.receivers.estimation.planes": {"Cell": "CellObservation"},
    "pjadmm.receivers.estimation.snapshot": {
        "PilotWatch": "PilotSnapshot",
        "PilotSnapshot.sees_a_change": "PilotSnapshot.is_outdated",
    },
    "pjadmm.receivers.feedback.blocks": {"Share": "GroupLayout"},
    "pjadmm.receivers.feedback.loop": {"_Part": None},
    "pjadmm.receivers.feedback.progress": {"Progress": "BlockTracker"},
    "pjadmm.receivers.feedback.senders": {"Heard": "WhitenedSlot"},
    "pjadmm.receivers.feedback.similarity": {"Likeness": "Similarity"},
    "pjadmm.receivers.support.arrays": {
        "beside": "placed_like",
        "Kept": "DeviceTable",
        "DeviceTable.beside": "DeviceTable.on_device_of",
        "light": "numpy_unless_on_gpu",
        "rounds_products": "allows_tf32",
        "writable": "torch_or_numpy",
    },
    "pjadmm.receivers.support.transfer": {
        "Answer": "Deferred",
        "Reads": "HostTransfer",
        "HostTransfer.ask": "HostTransfer.request",
    },
    "pjadmm.scenarios.running.contention": {"Watch": "LoadMeter"},
    "pjadmm.receivers.options": {"Plan": None},
    "pjadmm.receivers.support.saving": {"Codec": None},
    "pjadmm.receivers.torch.decoder": {"_Fused": None},
    "pjadmm.receivers.torch.decoding": {"DecoderStats": "Choice"},
    "pjadmm.receivers.torch.estimator": {"_Fused": None},
    "pjadmm.receivers.torch.grid": {"GridBlock._remaining": None},
    "pjadmm.receivers.torch.tunable": {"Engine": None},
    "pjadmm.scenarios.studies.profiling.interpreter": {"speed_up": "set_up"},
    "pjadmm.scenarios.studies.profiling.resources": {"compiled": "detector_kernels"},
}


class Retired:
    """Stands in for a class that format 1 names, so that its attributes can still be read."""

    def __new__(cls, *arguments: object) -> "Retired":
        return super().__new__(cls)


def _add_former_names(module: ModuleType) -> None:
    for old, present in FORMER_NAMES[module.__name__].items():
        owner, _, name = old.rpartition(".")
        value = attrgetter(present)(module) if present else Retired
        setattr(getattr(module, owner) if owner else module, name, value)


class _WithFormerNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _add_former_names(module)


class _Finder(MetaPathFinder, Loader):
    """Leads an old path to the present module, and gives a module its former names."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in MOVED:
            return ModuleSpec(name, self, is_package=MOVED[name] is None)
        spec = PathFinder.find_spec(name, path) if name in FORMER_NAMES else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _WithFormerNames(name, spec.loader.path)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        if present := MOVED[module.__name__]:
            sys.modules[module.__name__] = import_module(present)


sys.meta_path.insert(0, _Finder())


def _detector_from_format_1(state: State) -> None:
    """The first release kept the options in an engine."""
    if "_engine" in state:
        state["_options"] = state.pop("_engine").options


def _grid_block_from_format_1(state: State) -> None:
    """The first release also held its index tables as buffers."""
    if "_engine" in state:
        state["_buffers"] = {}
        state["_non_persistent_buffers_set"] = set()
        del state["_in_order"]
    _detector_from_format_1(state)


def _estimator_from_format_1(state: State) -> None:
    old = state["_fused"]
    state["_given"] = old._grid, old._kind, old._spreading


def _decoder_from_format_1(state: State) -> None:
    old = state["_fused"]
    state["_kernel_schedule"] = old and ("layered" if old._layered else "flooding")


def _receiver_from_format_1(state: State) -> None:
    """It kept neither the encoder nor the grid, and its arguments only within the rounds."""
    receiver = import_module("pjadmm.receivers.torch.receiver")
    del state["_later"]
    rounds = vars(state["_rounds"])
    (part,) = rounds["_parts"]
    codec = part.group.decoder
    state["_given"] = receiver._Given(
        encoder=receiver.Code(codec.code, codec.framing, codec.k, codec.n, codec.bits_per_symbol),
        bits_per_symbol=codec.bits_per_symbol,
        cn_schedule=codec.schedule,
        num_bp_iter=codec.num_iter,
        rounds=rounds["most"],
        data_pilots=rounds["_data_pilots"],
        feedback={None: "auto", True: "soft", False: "hard"}[rounds["_soft"]],
    )


_FROM_FORMAT_1: dict[str, Callable[[State], None]] = {  # by the name of a public block
    "PJADMM": _detector_from_format_1,
    "PJADMMEqualizer": _grid_block_from_format_1,
    "PJADMMDetector": _grid_block_from_format_1,
    "LSChannelEstimator": _estimator_from_format_1,
    "PUSCHLSChannelEstimator": _estimator_from_format_1,
    "LDPC5GDecoder": _decoder_from_format_1,
    "TBDecoder": _decoder_from_format_1,
    "PJADMMReceiver": _receiver_from_format_1,
}


def upgrade_format_1(block: type, state: State) -> None:
    """Bring a saved block's attributes up to date, in place. Its old tables may stay among them."""
    for kind in block.__mro__:
        if kind.__module__.startswith("pjadmm.") and kind.__name__ in _FROM_FORMAT_1:
            _FROM_FORMAT_1[kind.__name__](state)
