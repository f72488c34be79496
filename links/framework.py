"""Wraps the little that the links need of Torch or TensorFlow, so that one link serves both."""

import gc
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..receivers.simd.threads import Machine
from ..receivers.support.installed import sionna_major, sionna_version

if TYPE_CHECKING:
    from sionna.phy.config import Config

    from ..receivers.feedback.wiring import Gpu

# Of Torch or of TensorFlow; mypy cannot follow code that takes either.
Tensor = Any
Block = Any

Stage = TypeVar("Stage", bound=Callable[..., object])


class DeviceError(ValueError):
    """Reports a device that is misspelt or absent."""


def _resolve(device: str, count: int, framework: str) -> str:
    if device == "cpu":
        return device
    if not (match := re.fullmatch(r"cuda(?::(\d+))?", device)):
        raise DeviceError(f"device must be auto, cpu, cuda or cuda:N; got {device!r}")
    if int(match[1] or 0) >= count:
        present = ", ".join(["cpu", *(f"cuda:{i}" for i in range(count))])
        raise DeviceError(f"device {device} is absent; {framework} sees only {present}")
    return f"cuda:{int(match[1] or 0)}"


@contextmanager
def _reseeded(config: "Config", seed: int) -> Iterator[None]:
    before = config.seed
    numpy = config.np_rng.bit_generator.state
    python = config.py_rng.getstate()
    config.seed = seed
    try:
        yield
    finally:
        config.seed = before
        config.np_rng.bit_generator.state = numpy
        config.py_rng.setstate(python)


class Torch:
    """Serves Sionna 2."""

    name = "torch"

    def __init__(self) -> None:
        self.lib = import_module("torch")
        self.phy = import_module("sionna.phy")
        self.reshape = self.lib.reshape
        self.permute = self.lib.permute
        self.concat = self.lib.cat
        self.broadcast_to = self.lib.broadcast_to
        self.tile = self.lib.tile

    def blocks(self) -> ModuleType:
        return import_module("..receivers", __package__)

    def fastest(self, block: type) -> type:
        """Return our replacement for one of Sionna's encoder, decoder or estimator classes."""
        return getattr(self.blocks(), block.__name__)

    def demapper(self, method: str, bits: int) -> Block:
        return import_module("..receivers.torch.demapper", __package__).Demapper(
            method, "qam", bits
        )

    def num_gpus(self) -> int:
        return int(self.lib.cuda.device_count())

    def resolve(self, device: str) -> str:
        return _resolve(
            self.phy.config.device if device == "auto" else device, self.num_gpus(), "Torch"
        )

    def seed(self, seed: int, device: str) -> None:
        """Sionna adds a device's index to the seed. Here every GPU draws as the first does."""
        self.phy.config.seed = seed
        if device not in ("cpu", "cuda:0"):
            first = self.phy.config.torch_rng("cuda:0").initial_seed()
            self.phy.config.torch_rng(device).manual_seed(first)
            self.lib.cuda.default_generators[int(device[5:])].manual_seed(first)

    def memory(self, device: str) -> int | None:
        """Return a GPU's bytes in all, if the framework tells."""
        return int(self.lib.cuda.get_device_properties(device).total_memory)

    def moved(self, x: float | Tensor, device: str) -> float | Tensor:
        return x.to(device) if isinstance(x, self.lib.Tensor) else x

    def device_name(self, device: str) -> str:
        return str(self.lib.cuda.get_device_name(device))

    @contextmanager
    def on(self, device: str, precision: str) -> Iterator[None]:
        """Make these Sionna's defaults for a while."""
        config = self.phy.config
        before = config.device, config.precision
        if before == (device, precision):
            yield
            return
        config.device = device
        config.precision = precision
        try:
            yield
        finally:
            config.device, config.precision = before

    @contextmanager
    def one_thread(self) -> Iterator[None]:
        """Rounding can depend on how an operation is split over threads."""
        before = self.lib.get_num_threads()
        self.lib.set_num_threads(1)
        try:
            yield
        finally:
            self.lib.set_num_threads(before)

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        """Draw from this seed for a while; then the user's generators go on where they were."""
        config = self.phy.config
        states = {
            device: config.torch_rng(device).get_state() for device in config.available_devices
        }
        with self.lib.random.fork_rng(range(self.num_gpus())), _reseeded(config, seed):
            self.seed(seed, config.device)
            yield
        for device, state in states.items():
            config.torch_rng(device).set_state(state)

    def threads(self) -> int:
        return int(self.lib.get_num_threads())

    def machine(self) -> Machine:
        """Return the threads for the CPU kernels."""
        return import_module("..receivers.torch.memory", __package__).machine()

    def gpu_stages(self, backend: str) -> "Gpu | None":
        """Return the stages with which the rounds stay on the device."""
        return import_module("..receivers.torch.gpu.rounds", __package__).GpuStages(backend)

    def constant(self, values: np.ndarray | Tensor, like: Tensor) -> Tensor:
        return self.lib.as_tensor(values, dtype=like.dtype, device=like.device)

    def tensor(self, values: np.ndarray, device: str) -> Tensor:
        return self.lib.from_numpy(values).to(device)

    def numpy(self, x: Tensor) -> np.ndarray:
        return np.asarray(x.detach().cpu())

    def scale(self, x: Tensor, factor: Tensor) -> Tensor:
        return x * factor

    def wait(self, device: str) -> None:
        if device != "cpu":
            self.lib.cuda.synchronize(device)

    def as_deployed(self, function: Stage, by_tensors: bool = False) -> Stage:
        """Wrap a stage of a receiver, as this framework's users run it: eagerly."""
        return function


class TensorFlow:
    """Serves Sionna 1.2."""

    name = "tensorflow"

    def __init__(self) -> None:
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
        self.lib = import_module("tensorflow")
        self.phy = import_module("sionna.phy")
        self.reshape = self.lib.reshape
        self.permute = self.lib.transpose
        self.concat = self.lib.concat
        self.broadcast_to = self.lib.broadcast_to
        self.tile = self.lib.tile

    def blocks(self) -> ModuleType:
        return import_module("..receivers.keras", __package__)

    def fastest(self, block: type) -> type:
        """Return ours for a decoder. The fused estimators serve Torch only."""
        return getattr(self.blocks(), block.__name__, block)

    def demapper(self, method: str, bits: int) -> Block:
        return self.phy.mapping.Demapper(method, "qam", bits)

    def num_gpus(self) -> int:
        return len(self.lib.config.get_visible_devices("GPU"))

    def resolve(self, device: str) -> str:
        gpus = self.num_gpus()
        return _resolve(
            ("cuda" if gpus else "cpu") if device == "auto" else device, gpus, "TensorFlow"
        )

    def seed(self, seed: int, device: str) -> None:
        self.phy.config.seed = seed

    def memory(self, device: str) -> int | None:
        return None

    def moved(self, x: float | Tensor, device: str) -> float | Tensor:
        return x

    def device_name(self, device: str) -> str:
        gpu = self.lib.config.get_visible_devices("GPU")[int(device[5:])]
        return str(self.lib.config.experimental.get_device_details(gpu).get("device_name"))

    @contextmanager
    def on(self, device: str, precision: str) -> Iterator[None]:
        before = self.phy.config.precision
        self.phy.config.precision = precision
        try:
            with self.lib.device("/CPU:0" if device == "cpu" else f"/GPU:{device[5:]}"):
                yield
        finally:
            self.phy.config.precision = before

    @contextmanager
    def one_thread(self) -> Iterator[None]:
        """TensorFlow's threads are fixed when it starts, so all processes use the same."""
        yield

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        state = self.lib.identity(self.phy.config.tf_rng.state)
        with _reseeded(self.phy.config, seed):
            yield
        self.phy.config.tf_rng.reset(state)

    def threads(self) -> int:
        return int(
            self.lib.config.threading.get_intra_op_parallelism_threads() or os.cpu_count() or 1
        )

    def machine(self) -> Machine:
        return Machine(self.threads())

    def gpu_stages(self, backend: str) -> "Gpu | None":
        """Return None, since its rounds run on the host."""
        return None

    def constant(self, values: np.ndarray | Tensor, like: Tensor) -> Tensor:
        return self.lib.constant(values, like.dtype)

    def tensor(self, values: np.ndarray, device: str) -> Tensor:
        return self.lib.constant(values)

    def numpy(self, x: Tensor) -> np.ndarray:
        return np.asarray(x)

    def scale(self, x: Tensor, factor: Tensor) -> Tensor:
        return x * self.lib.cast(factor, x.dtype)

    def wait(self, device: str) -> None:
        if device != "cpu":
            self.lib.test.experimental.sync_devices()

    def as_deployed(self, function: Stage, by_tensors: bool = False) -> Stage:
        """Wrap a stage of a receiver as a graph.

        XLA speeds up our tensor path, and slows Sionna's.
        """
        return self.lib.function(function, autograph=False, jit_compile=by_tensors)


_chosen: list[Torch | TensorFlow] = []  # not `functools.cache`, which `torch.compile` sees through


def framework() -> Torch | TensorFlow:
    """Return the framework of the installed Sionna."""
    if _chosen:
        return _chosen[0]
    if not sionna_major():
        raise ImportError(
            f"The links need Sionna 2 or 1.2; this environment has Sionna {sionna_version()}. "
            "Install pjadmm[torch] or pjadmm[keras] in an environment of its own."
        )
    collecting = gc.isenabled()
    gc.disable()  # the imports make many objects and no garbage, and take a sixth less time
    try:
        _chosen.append(TensorFlow() if sionna_major() == 1 else Torch())
    finally:
        if collecting:
            gc.enable()
    return _chosen[0]


def reshape(x: Tensor, *shape: int) -> Tensor:
    return framework().reshape(x, shape)


def permute(x: Tensor, order: Sequence[int]) -> Tensor:
    return framework().permute(x, tuple(order))
