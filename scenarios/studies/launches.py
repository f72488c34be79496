"""Counts what a call would ask of a GPU. It needs none, since Triton's interpreter can run it.

Triton chooses between its interpreter and its compiler when it is imported, so the counting runs
in a process of its own: this module as a program.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from ...links.framework import framework
from ...receivers.options import parse_options
from ...receivers.stats import BackendWarning, warn
from ..rows import Row
from .workloads import CASES, Workload

_FREE = ("empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view")  # they launch nothing


class Tally(TorchDispatchMode):
    """Torch's operators but for views, and Triton's kernels, with the bytes that they read."""

    def __init__(self, h: Tensor) -> None:
        super().__init__()
        self.row = dict.fromkeys(
            ("launches", "host_reads", "h_hat_reads", "all_reads", "largest"), 0.0
        )
        self._start = h.data_ptr()
        self._size = h.nbytes

    def _read(self, addresses: np.ndarray | int, each: int) -> None:
        inside = (addresses >= self._start) & (addresses < self._start + self._size)
        self.row["h_hat_reads"] += float(np.sum(inside)) * each / self._size
        self.row["all_reads"] += np.size(addresses) * each / self._size

    def __torch_dispatch__(
        self,
        function: OpOverload,
        _: object,
        args: tuple[object, ...] = (),
        kwargs: Row | None = None,
    ) -> object:
        result = function(*args, **(kwargs or {}))
        name = function.overloadpacket.__name__
        if name == "_local_scalar_dense":
            self.row["host_reads"] += 1
        elif not function.is_view:
            made = [x.nbytes / self._size for x in tree_leaves(result) if isinstance(x, Tensor)]
            self.row["largest"] = max([self.row["largest"], *made])
            self.row["launches"] += name not in _FREE
            for x in () if name in _FREE else tree_leaves((args, kwargs)):
                if isinstance(x, Tensor):
                    self._read(x.data_ptr(), min(x.nbytes, x.untyped_storage().nbytes()))
        return result

    @contextmanager
    def watching(self) -> Iterator[None]:
        def counted(function: Callable[..., object], key: str) -> Callable[..., object]:
            def run(*args: object, **kwargs: object) -> object:
                self.row[key] += 1
                with _disable_current_modes():
                    return function(*args, **kwargs)

            return run

        with ExitStack() as stack:
            for name in ("tolist", "cpu"):
                stack.enter_context(
                    patch.object(Tensor, name, counted(getattr(Tensor, name), "host_reads"))
                )
            if find_spec("triton"):
                from triton.runtime.interpreter import (
                    GridExecutor,
                    InterpreterBuilder,
                    TensorHandle,
                )

                load = InterpreterBuilder.create_masked_load
                launch = GridExecutor.__call__

                def loading(
                    builder: InterpreterBuilder,
                    pointers: TensorHandle,
                    mask: TensorHandle,
                    *rest: object,
                ) -> TensorHandle:
                    wanted = np.broadcast_to(mask.data, pointers.data.shape).astype(bool)
                    self._read(
                        pointers.data[wanted], pointers.get_element_ty().primitive_bitwidth // 8
                    )
                    return load(builder, pointers, mask, *rest)

                def launching(*args: object, **kwargs: object) -> None:
                    reads = self.row["host_reads"]  # the interpreter has some of its own
                    counted(launch, "launches")(*args, **kwargs)
                    self.row["host_reads"] = reads

                stack.enter_context(patch.object(InterpreterBuilder, "create_masked_load", loading))
                stack.enter_context(patch.object(GridExecutor, "__call__", launching))
            with self:
                yield


def count(call: Callable[..., object], *inputs: Tensor) -> Row:
    """For a second call, so that tables are in place. h_hat is the second input, and dense."""
    call(*inputs)
    with (tally := Tally(inputs[1])).watching():
        call(*inputs)
    return tally.row


def _count_all() -> list[Row]:
    with framework().on("cpu", "single"):
        work = Workload(
            CASES["64x16"]._replace(slots=1), "cpu", num_subcarriers=12, num_ofdm_symbols=2
        )
        named = {
            "pjadmm, tensor path": work.block(backend="tensor"),
            "sionna lmmse": work.named("lmmse"),
        }
        if find_spec("triton"):
            named = {
                "pjadmm, triton": work.block(backend="triton"),
                "pjadmm, triton, to LLRs": work.detector(backend="triton"),
                **named,
            }
        return [{"name": name, **count(call, *work.inputs)} for name, call in named.items()]


def counted() -> list[Row]:
    env = {**os.environ, "TRITON_INTERPRET": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__], env=env, capture_output=True, text=True
    )
    if done.returncode:
        warn(f"Launches were not counted: {done.stderr.strip().splitlines()[-1:]}", BackendWarning)
        return []
    return list(json.loads(done.stdout.splitlines()[-1]))


def resources(quick: bool) -> list[Row]:
    """Of the default detector's kernels; none if Triton is absent or only interprets."""
    if quick or not find_spec("triton") or os.environ.get("TRITON_INTERPRET") == "1":
        return []
    try:
        from ...receivers.detection.gpu.resources import compiled, usage

        return [
            {"streams": streams, "kernel": name, **usage(kernel)._asdict()}
            for streams in (4, 8, 16, 32, 64)
            for name, kernel in compiled(80, streams, parse_options(4, {}).plan(), 4).items()
        ]
    except Exception as error:  # any fault of the compiler
        warn(f"Triton's kernels did not compile: {type(error).__name__}: {error}", BackendWarning)
        return []


if __name__ == "__main__":
    print(json.dumps(_count_all()))
